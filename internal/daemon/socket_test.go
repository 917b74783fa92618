package daemon

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"

	"coppice/internal/sys/statedir"
)

func TestLocalSocketIsMadeAnewOnceItsFileIsRemoved(t *testing.T) {
	loop, path := newCoreLoop(), filepath.Join(t.TempDir(), "socket")
	var spare spares
	defer spare.release()
	defer loop.helpers.Wait()
	defer loop.cancel()
	socket := newLocalSocket(path, loop, &spare, func(conn net.Conn) { fmt.Fprint(conn, "hello") })
	for range 2 {
		must(t, socket.mend())
		conn, err := statedir.Dial(t.Context(), "unix", path)
		must(t, err)
		if greeting, err := io.ReadAll(conn); string(greeting) != "hello" {
			t.Fatalf("got %q, %v", greeting, err)
		}
		must(t, errors.Join(conn.Close(), os.Remove(path)))
	}
}
