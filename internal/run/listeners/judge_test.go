package listeners

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"coppice/detector"
	"coppice/internal/testing/expect"
)

// listen returns a listener of this process, which stands for the stranger.
func listen(t *testing.T, network, address string) (*net.TCPListener, uint16) {
	t.Helper()
	config := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) })
	}}
	listener, err := config.Listen(context.Background(), network, address)
	expect.Assertions{T: t}.Must(err)
	t.Cleanup(func() { listener.Close() })
	return listener.(*net.TCPListener), listener.Addr().(*net.TCPAddr).AddrPort().Port()
}

// child starts a process of that name, which holds the listener unless that is nil.
func child(t *testing.T, name string, listener *net.TCPListener) detector.Entry {
	t.Helper()
	assert, program := expect.Assertions{T: t}, filepath.Join(t.TempDir(), name)
	assert.Must(os.Symlink("/bin/sh", program))
	cmd := exec.Command(program, "-c", "echo; read line")
	if listener != nil {
		file, err := listener.File()
		assert.Must(err)
		defer file.Close()
		cmd.ExtraFiles = []*os.File{file}
	}
	input, inputErr := cmd.StdinPipe()
	output, outputErr := cmd.StdoutPipe()
	assert.Must(inputErr, outputErr, cmd.Start())
	t.Cleanup(func() { input.Close(); _ = cmd.Wait() })
	_, err := output.Read(make([]byte, 1))
	entry, inspectErr := detector.Inspect(cmd.Process.Pid)
	assert.Must(err, inspectErr)
	return entry
}

func judgeOf(members ...detector.Entry) *Judge {
	return NewJudge(func() ([]detector.Entry, error) { return members, nil })
}

func wantStranger(t *testing.T, what string, j *Judge, address string, port uint16, want bool) {
	t.Helper()
	name, err := j.Stranger(netip.AddrPortFrom(netip.MustParseAddr(address), port))
	if err != nil || (name != "") != want {
		t.Errorf("%s: got %q, %v", what, name, err)
	}
}

func TestAStrangerIsNamed(t *testing.T) {
	listener, port := listen(t, "tcp4", "127.0.0.1:0")
	squatter := child(t, "squatter", listener)
	listener.Close()
	j := judgeOf(child(t, "job", nil))
	j.NoteEarlier()
	name, err := j.Stranger(netip.AddrPortFrom(netip.MustParseAddr("127.0.0.1"), port))
	expect.Assertions{T: t}.Must(err)
	expect.Assertions{T: t}.Contains(name, fmt.Sprintf("squatter (pid %d", squatter.PID))
	j.ForgetEarlier()
	wantStranger(t, "for a resource that ran already", j, "127.0.0.1", port, false)
	j.BeStrict()
	wantStranger(t, "for a command, whenever it came", j, "127.0.0.1", port, true)
}

func TestWhoMayListenForAJob(t *testing.T) {
	listener, port := listen(t, "tcp4", "127.0.0.1:0")
	judge := func(members ...detector.Entry) *Judge {
		j := judgeOf(members...)
		j.NoteEarlier()
		return j
	}
	idle := child(t, "job", nil)
	wantStranger(t, "for a resource without processes", judge(), "127.0.0.1", port, false)
	shared, _ := listen(t, "tcp4", listener.Addr().String())
	wantStranger(t, "a member beside a stranger", judge(idle, child(t, "worker", shared)), "127.0.0.1", port, false)
	wantStranger(t, "no member", judge(idle), "127.0.0.1", port, true)
	child(t, "docker-proxy", listener)
	wantStranger(t, "a published port", judge(idle), "127.0.0.1", port, false)
}

func TestAStrangerThatHasJustClosedCostsOneProbe(t *testing.T) {
	listener, port := listen(t, "tcp4", "127.0.0.1:0")
	j := judgeOf(child(t, "job", nil))
	j.NoteEarlier()
	listener.Close()
	wantStranger(t, "first", j, "127.0.0.1", port, true)
	wantStranger(t, "an answer without a listener, as through NAT", j, "127.0.0.1", port, false)
}

func TestIPv6Listener(t *testing.T) {
	probe, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6")
	}
	probe.Close()
	_, port := listen(t, "tcp6", "[::1]:0")
	j := judgeOf(child(t, "job", nil))
	j.NoteEarlier()
	wantStranger(t, "at its address", j, "::1", port, true)
}

func TestTheSocketThatAnswersIsTheKernelsChoice(t *testing.T) {
	var sockets []socket
	for _, address := range []string{"[::]:80", "0.0.0.0:80", "127.0.0.2:80", "[::]:81"} {
		sockets = append(sockets, socket{address: netip.MustParseAddrPort(address)})
	}
	for target, want := range map[string]string{
		"127.0.0.2:80": "127.0.0.2:80", "[::ffff:127.0.0.2]:80": "127.0.0.2:80", "127.0.0.1:80": "0.0.0.0:80", "[::1]:80": "[::]:80",
		"127.0.0.1:81": "[::]:81", "127.0.0.1:82": "", "203.0.113.77:80": "",
	} {
		got := ""
		for _, s := range answering(sockets, netip.MustParseAddrPort(target)) {
			got += s.address.String()
		}
		expect.Equal(t, target, got, want)
	}
}
