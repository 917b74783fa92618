// Command monitor runs Coppice's monitor on one host.
package main

import (
	"os"

	"coppice/internal/daemon"
	"coppice/internal/sys/statedir"
)

func main() {
	daemon.Reexec()
	os.Exit(daemon.Main(statedir.Monitor, os.Args[1:], nil))
}
