package cache_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/davfs/davfs/cache"
)

// Each version of a file is fetched once.
func Example() {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)
	store, err := cache.OpenStore(dir, 10<<20)
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()

	read := func(version, onServer string) {
		content := store.Open("greeting", version, int64(len(onServer)))
		defer content.Close()
		text := make([]byte, len(onServer))
		_, err := content.ReadAt(context.Background(), text, 0, func(_ context.Context, off, length int64, w io.Writer) error {
			fmt.Println("fetching", version)
			_, err := io.WriteString(w, onServer[off:off+length])
			return err
		})
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(string(text))
	}
	read("v1", "hello")
	read("v1", "hello")
	read("v2", "goodbye")
	// Output:
	// fetching v1
	// hello
	// hello
	// fetching v2
	// goodbye
}
