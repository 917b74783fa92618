package testhost

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"coppice/internal/testing/nshost"
)

// programs are what the test binary does when it is run with their name.
var programs = map[string]func(args []string){
	// receive prints each datagram, and how each connection ends.
	"receive": func([]string) {
		packets := succeed(net.ListenPacket("udp", ":7000"))
		listener := succeed(net.Listen("tcp", ":7000"))
		fmt.Println("listening")
		go func() {
			for {
				conn := succeed(listener.Accept())
				fmt.Println("connected")
				_, _ = io.Copy(io.Discard, conn)
				fmt.Println("disconnected")
			}
		}()
		for buffer := make([]byte, 100); ; {
			n, _, _ := packets.ReadFrom(buffer)
			fmt.Println(string(buffer[:n]))
		}
	},
	// send takes a host and the datagrams for it.
	"send": func(args []string) {
		conn := succeed(net.Dial("udp", net.JoinHostPort(args[0], "7000")))
		for _, text := range args[1:] {
			succeed(io.WriteString(conn, text))
		}
	},
	"connect": func(args []string) {
		succeed(io.Copy(io.Discard, succeed(net.DialTimeout("tcp", net.JoinHostPort(args[0], "7000"), time.Minute))))
	},
	// own makes a network with a frozen host that holds a FIFO open and has a named
	// cgroup, and waits to be killed.
	"own": func(args []string) {
		host := succeed(succeed(nshost.New(nshost.Options{})).Add("doomed"))
		succeed(host.Run(time.Minute, "mkdir", "-p", "/sys/fs/cgroup/"+args[1]+"/below"))
		succeed(host.Start(args[0], "sleep", "600"))
		succeed(0, host.Freeze())
		fmt.Println("up")
		_, _ = bufio.NewReader(os.Stdin).ReadByte()
	},
}

func succeed[T any](value T, err error) T {
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		syscall.Exit(1)
	}
	return value
}

var self = succeed(os.Executable())

func TestMain(m *testing.M) {
	if len(os.Args) > 1 && programs[os.Args[1]] != nil {
		programs[os.Args[1]](os.Args[2:])
		syscall.Exit(0)
	}
	m.Run()
}

func lines(path string) []string {
	text, _ := os.ReadFile(path)
	return strings.Fields(string(text))
}
