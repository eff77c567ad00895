package logfile

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/crc32"

	"github.com/davfs/davfs/internal/base/disk"
)

// Line returns a record as it is stored: a checksum, a space, JSON and a newline.
func Line[T any](record T) ([]byte, error) {
	body, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	return fmt.Appendf(nil, "%08x %s\n", crc32.ChecksumIEEE(body), body), nil
}

// Parse returns the records that are intact and valid. damaged means that a line before the last
// was not, which no torn write explains.
func Parse[T any](lines []byte, valid func(T) bool) (records []T, damaged bool) {
	var torn bool
	for line := range bytes.Lines(lines) {
		damaged = damaged || torn
		var record T
		sum, body, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\n")), []byte(" "))
		torn = string(sum) != fmt.Sprintf("%08x", crc32.ChecksumIEEE(body)) || json.Unmarshal(body, &record) != nil || !valid(record)
		if !torn {
			records = append(records, record)
		}
	}
	return records, damaged
}

// BeforeGap returns a file up to the first write that a power cut has lost, which reads as zeros to the
// end of a sector. What follows was not flushed either, and may depend on what is lost.
func BeforeGap(data []byte) []byte {
	for end := disk.Sector; end <= len(data); end += disk.Sector {
		if data[end-1] == 0 {
			return bytes.TrimRight(data[:end], "\x00")
		}
	}
	return data
}
