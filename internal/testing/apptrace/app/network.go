package main

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// hung makes the server accept requests and never answer.
var hung atomic.Bool

func serve(address string) {
	listener, err := net.Listen("tcp", address)
	check(err)
	if strings.HasSuffix(address, ":0") {
		fmt.Println(listener.Addr())
	}
	answer := func(w http.ResponseWriter, r *http.Request) {
		if hung.Load() {
			<-r.Context().Done()
			panic(http.ErrAbortHandler)
		}
		fmt.Fprintln(w, host)
	}
	go func() { check(http.Serve(listener, http.HandlerFunc(answer))) }()
}

// notify never waits: the application must go on writing while its supervisor is frozen.
func notify(message string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	check(err)
	defer unix.Close(fd)
	if err := unix.Sendto(fd, []byte(message), unix.MSG_DONTWAIT, &unix.SockaddrUnix{Name: socket}); err != nil {
		fmt.Fprintf(os.Stderr, "send %s: %v\n", message, err)
	}
}
