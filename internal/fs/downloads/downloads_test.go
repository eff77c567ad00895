package downloads

import (
	"io"
	"testing"

	"github.com/davfs/davfs/internal/base/report"
)

func TestAFilesRequestsAreOneTransferUntilTheLastEnds(t *testing.T) {
	var p Progress[string]
	transfers := func() []report.Transfer {
		var status report.Status
		p.Describe(&status, func(file string) string { return file })
		return status.Transfers
	}
	w, endFirst := p.Begin("f", 3, io.Discard)
	_, endSecond := p.Begin("f", 4, io.Discard)
	_, _ = w.Write([]byte("abc"))
	endFirst()
	if got := transfers(); len(got) != 1 || got[0].Done != 3 || got[0].Total != 7 || w.Written() != 3 {
		t.Errorf("with one request left: %+v", got)
	}
	endSecond()
	if got := transfers(); len(got) != 0 {
		t.Errorf("with none left: %+v", got)
	}
}
