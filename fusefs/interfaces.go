package fusefs

import "github.com/hanwen/go-fuse/v2/fs"

// go-fuse gives a misspelt method a default, and some defaults report success.
var (
	_ interface {
		fs.NodeLookuper
		fs.NodeOnForgetter
		fs.NodeGetattrer
		fs.NodeSetattrer
		fs.NodeStatfser
		fs.NodeOpener
		fs.NodeCreater
		fs.NodeOpendirHandler
		fs.NodeMkdirer
		fs.NodeMknoder
		fs.NodeLinker
		fs.NodeSymlinker
		fs.NodeReadlinker
		fs.NodeUnlinker
		fs.NodeRmdirer
		fs.NodeRenamer
		fs.NodeGetxattrer
		fs.NodeSetxattrer
		fs.NodeListxattrer
		fs.NodeRemovexattrer
		fs.NodeCopyFileRanger
	} = (*node)(nil)

	_ interface {
		fs.FileReader
		fs.FileWriter
		fs.FileAllocater
		fs.FileFlusher
		fs.FileFsyncer
		fs.FileReleaser
		fs.FileGetlker
		fs.FileSetlker
		fs.FileSetlkwer
	} = (*file)(nil)

	_ interface {
		fs.FileReaddirenter
		fs.FileSeekdirer
		fs.FileLookuper
		fs.FileFsyncdirer
		fs.FileReleasedirer
	} = (*dir)(nil)
)
