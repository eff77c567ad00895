package vfs

import "context"

// Abandon is Close after a panic. It trusts nothing in memory, so it queues and delivers nothing
// more, and it takes no mutex of its own, as the panic may have left one held. The next mount
// finds the state folder as it would after kill -9.
func (fs *FS) Abandon() error {
	fs.cancel()
	fs.journal.Stop()
	ctx, cancel := context.WithTimeout(context.Background(), releaseGrace)
	defer cancel()
	fs.locks.Close(ctx)
	err := fs.journal.Close()
	fs.tasks.Wait()
	_ = fs.store.Close() // it holds only what can be fetched again
	fs.listings.Close()
	return err
}
