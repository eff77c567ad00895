package vfs_test

import (
	"os"
	"testing"

	"github.com/davfs/davfs/internal/test/testenv"
)

func TestMain(m *testing.M) { os.Exit(testenv.Main(m)) }
