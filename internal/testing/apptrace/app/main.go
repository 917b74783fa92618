// Command app is the application that end-to-end tests supervise. It records
// each step of its life in a trace, and misbehaves on request.
package main

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"coppice/internal/sys/reserve"
)

// pollEvery is how often a step that is held up looks for its file.
const pollEvery = 2 * time.Millisecond

var (
	tracePath    = pathFlag("trace", "append events to this `file`; {name} in any path is the process's name")
	readyWhen    = pathFlag("ready-when", "become ready only once this `file` exists")
	stopWhen     = pathFlag("stop-when", "after a stop signal, exit only once this `file` exists")
	failWhile    = pathFlag("fail-while", "exit 3 at the start while this `file` exists")
	readyAfter   = flag.Duration("ready-after", 0, "become ready after this long")
	tick         = flag.Duration("tick", 0, "record alive this often")
	heartbeat    = flag.Duration("heartbeat", 0, "send WATCHDOG=1 this often, until SIGUSR1")
	printEvery   = flag.Duration("print", 0, "print a numbered line this often")
	ignoreTerm   = flag.Bool("ignore-term", false, "record SIGTERM but carry on")
	orphan       = flag.Bool("orphan", false, "leave a detached grandchild that ignores SIGTERM")
	spareThreads = flag.Bool("spare-threads", false, "make threads in advance, and so outlive a task limit")
	httpAddr     = flag.String("http", "", "answer with the host's name at this `address`, until SIGUSR2; with port 0, print the address")

	host        = os.Getenv("COPPICE_HOST")
	name        = os.Getenv("COPPICE_NAME")
	incarnation = cmp.Or(os.Getenv("COPPICE_INCARNATION"), "0")

	trace *os.File
)

func pathFlag(flagName, usage string) *string {
	path := new(string)
	flag.Func(flagName, usage, func(value string) error {
		*path = strings.ReplaceAll(value, "{name}", name)
		return nil
	})
	return path
}

func main() {
	signals := make(chan os.Signal, 16)
	signal.Notify(signals, unix.SIGTERM, unix.SIGINT, unix.SIGHUP, unix.SIGQUIT, unix.SIGUSR1, unix.SIGUSR2)
	flag.Parse()
	if *tracePath == "" || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}
	if *spareThreads {
		reserve.Threads(runtime.GOMAXPROCS(0) + 6)
	}
	var err error
	trace, err = os.OpenFile(*tracePath, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o666)
	check(err)
	if role := os.Getenv(roleVariable); role != "" {
		descend(role)
		return
	}
	record("start")
	code := live(signals)
	record("stop")
	os.Exit(code)
}

// live returns the exit code. One loop writes all lines, so none follows stop.
func live(signals <-chan os.Signal) int {
	if *failWhile != "" && exists(*failWhile) {
		fmt.Fprintf(os.Stderr, "%s cannot start while %s exists\n", name, *failWhile)
		return 3
	}
	if *orphan {
		leaveOrphan()
	}
	if *httpAddr != "" {
		serve(*httpAddr)
	}
	ticks, beats, prints := time.Tick(*tick), time.Tick(*heartbeat), time.Tick(*printEvery)
	ready := when(*readyAfter, *readyWhen)
	var stopped <-chan struct{}
	for printed := 0; ; {
		select {
		case <-ready:
			ready = nil
			record("ready")
			notify("READY=1")
		case <-stopped:
			return 0
		case <-ticks:
			record("alive")
		case <-beats:
			notify("WATCHDOG=1")
		case <-prints:
			printed++
			fmt.Println(name, "line", printed)
		case received := <-signals:
			switch {
			case received == unix.SIGUSR1:
				beats = nil
			case received == unix.SIGUSR2:
				hung.Store(true)
			case received == unix.SIGTERM && *ignoreTerm:
				record("stopping")
			case stopped == nil:
				record("stopping")
				ready, stopped = nil, when(0, *stopWhen)
			}
		}
	}
}

// when returns a channel that closes once delay has passed and path, if given, exists.
func when(delay time.Duration, path string) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		time.Sleep(delay)
		for path != "" && !exists(path) {
			time.Sleep(pollEvery)
		}
		close(done)
	}()
	return done
}

// record uses a single write, so that lines of several processes never mix.
func record(event string) {
	var now unix.Timespec
	check(unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	_, err := fmt.Fprintf(trace, "%d\t%s\t%s\t%s\t%d\t%s\n", now.Nano(), host, name, incarnation, os.Getpid(), event)
	check(err)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func check(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}
