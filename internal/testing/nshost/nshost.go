// Package nshost makes hosts out of Linux namespaces, joins them by a bridge, and
// breaks them on request.
//
// Nothing that it makes outlives the calling program, however that ends. A host has
// its own network, pids, host name, boot id, /proc, /sys, /dev, /run and /etc/hosts,
// and its own cgroup v2 tree at /sys/fs/cgroup or none. Other files and the clocks are
// shared. It cannot reboot or set the clock. These are guards against accidents, not
// a sandbox.
//
// The benchmark and package nscluster call it. Tests use it through package testhost.
//
// # How it works
//
// The calling program runs itself again in two roles, which this package's init
// function takes on. The "hub" is one process for each network. It owns the bridge, in
// namespaces of its own, and takes everything down when its standard input closes.
// It starts an "init" as the first process of each host, which runs programs there.
// A call goes by net/rpc from Network or Host to the hub, and if need be on to an init.
package nshost

import (
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// ErrUnsupported says that this machine cannot make hosts.
var ErrUnsupported = errors.New("test hosts need Linux namespaces, iproute2 and nftables")

// Options vary a network. The zero value is the usual one.
type Options struct {
	// NoCgroups gives the hosts no cgroup tree even where they could have one.
	NoCgroups bool
	// DNS takes the hosts' names out of /etc/hosts. A name server at 192.0.2.253
	// knows them instead, both bare and with Domain. Cuts and loss do not affect
	// it: see Host.SilenceDNS.
	DNS bool
	// SecondSubnet gives the nth host 198.51.100.n/24 and 2001:db8:1::n/64 on Eth1,
	// on a bridge of its own. Cuts and loss apply to both bridges.
	SecondSubnet bool
}

// Network is a bridge and the hosts on it. It and its hosts may be used concurrently.
type Network struct {
	hub *rpc.Client
	// hubInput is the hub's standard input. Closing it ends the hub.
	hubInput io.Closer
	wait     func() error
}

// New returns a network without hosts. Where the caller may not make namespaces,
// it works in a user namespace, in which the caller is root and the only user.
func New(options Options) (*Network, error) {
	_, ipErr := lookPath("ip")
	nft, nftErr := lookPath("nft")
	if err := errors.Join(ipErr, nftErr); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUnsupported, err)
	}
	attributes := syscall.SysProcAttr{Setsid: true, Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWPID | syscall.CLONE_NEWNS}
	n, err := startHub(attributes)
	if errors.Is(err, os.ErrPermission) {
		attributes.Cloneflags |= syscall.CLONE_NEWUSER
		attributes.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attributes.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
		n, err = startHub(attributes)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: make namespaces: %w", ErrUnsupported, err)
	}
	if err := n.hub.Call("hub.Setup", setupRequest{nft, options}, nil); err != nil {
		return nil, errors.Join(fmt.Errorf("%w: %w", ErrUnsupported, err), n.Close())
	}
	return n, nil
}

func startHub(attributes syscall.SysProcAttr) (*Network, error) {
	cmd := roleCommand(hubRole, attributes)
	hubInput, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	client, err := startRole(cmd)
	if err != nil {
		return nil, err
	}
	return &Network{client, hubInput, sync.OnceValue(cmd.Wait)}, nil
}

// Close returns once all hosts and their cgroups are gone.
func (n *Network) Close() error {
	_ = n.hubInput.Close()
	defer n.hub.Close()
	return n.wait()
}

// Add boots a host. The nth is 192.0.2.n/24 and 2001:db8::n/64 on eth0; numbers
// from 50 on stay free for virtual addresses. Its name resolves to both on all
// hosts, though Go programs that already run may need five seconds to notice.
func (n *Network) Add(name string) (*Host, error) {
	var number int
	if err := n.hub.Call("hub.Add", name, &number); err != nil {
		return nil, fmt.Errorf("add host %q: %w", name, err)
	}
	id := hostID(number)
	return &Host{Name: name, IP: id.ip().Addr(), IP6: id.ip6().Addr(), id: id, hub: n.hub}, nil
}

// Cut drops all frames between two hosts.
func (n *Network) Cut(a, b *Host) error { return n.drop(cutRules(a.id, b.id)) }

// CutOneWay drops packets from one host to another. Address resolution still
// passes, or the other direction would soon fail too.
func (n *Network) CutOneWay(from, to *Host) error { return n.drop(oneWayRules(from.id, to.id)) }

// Isolate drops all frames to and from a host, whose link stays up.
func (n *Network) Isolate(h *Host) error { return n.drop(isolationRules(h.id)) }

func (n *Network) drop(rules []rule) error { return n.hub.Call("hub.Drop", rules, nil) }

// Loss drops this share of all frames at random, in place of an earlier share.
func (n *Network) Loss(percent int) error { return n.hub.Call("hub.Loss", percent, nil) }

// Heal ends all cuts, isolation and loss. It leaves power, links and freezes alone.
func (n *Network) Heal() error { return n.hub.Call("hub.Heal", true, nil) }

// lookPath also searches the folders that only root has on its PATH.
func lookPath(program string) (string, error) {
	if strings.Contains(program, "/") {
		return program, nil
	}
	path, err := exec.LookPath(program)
	if err == nil {
		return path, nil
	}
	for _, dir := range []string{"/usr/sbin", "/sbin"} {
		if path, err := exec.LookPath(filepath.Join(dir, program)); err == nil {
			return path, nil
		}
	}
	return "", err
}
