package logfile

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

func TestARewriteKeepsWhatIsAppendedMeanwhile(t *testing.T) {
	l := &Log[int]{Path: filepath.Join(t.TempDir(), "log")}
	rewrite := func(records []int, meanwhile ...int) (err error) {
		l.Mark()
		for _, record := range meanwhile {
			err = errors.Join(err, l.Append(record))
		}
		return errors.Join(err, l.Rewrite("first", records))
	}
	err := errors.Join(rewrite([]int{1}), l.Append(2), rewrite([]int{3}, 4), l.Append(5), l.Close())
	data, readErr := os.ReadFile(l.Path)
	if err := errors.Join(err, readErr); err != nil {
		t.Fatal(err)
	}
	lines := bytes.TrimPrefix(data, []byte("first\n"))
	for _, c := range []struct {
		name    string
		lines   []byte
		want    []int
		damaged bool
	}{
		{"whole", lines, []int{3, 4, 5}, false},
		{"torn", lines[:len(lines)-2], []int{3, 4}, false},
		{"altered", bytes.Replace(lines, []byte(" 4"), []byte(" 6"), 1), []int{3, 5}, true},
	} {
		got, damaged := Parse(c.lines, func(int) bool { return true })
		if !slices.Equal(got, c.want) || damaged != c.damaged {
			t.Errorf("%s: %v, damaged %v; want %v, %v", c.name, got, damaged, c.want, c.damaged)
		}
	}
}
