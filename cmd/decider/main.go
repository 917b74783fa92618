// Command decider runs Coppice's decider on one host.
package main

import (
	"os"

	"coppice/internal/daemon"
	"coppice/internal/observe/web"
	"coppice/internal/sys/statedir"
)

func main() {
	daemon.Reexec()
	os.Exit(daemon.Main(statedir.Decider, os.Args[1:], web.Serve))
}
