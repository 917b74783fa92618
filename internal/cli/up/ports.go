package up

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"syscall"

	"coppice/apptree"
	"coppice/internal/daemon"
)

// The deciders' ports lie below those that Linux gives to outgoing connections, so
// that no connection takes a decider's port while that is being restarted.
const (
	lowestPort  = 20000
	highestPort = 32000
	portTries   = 200
)

func loopback(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

func tryPort(port int) error {
	listener, err := net.Listen("tcp", loopback(port))
	if err != nil {
		return err
	}
	return listener.Close()
}

// assignPorts gives a free port to each named decider that has none, or whose port
// is taken. Without names it looks at all. The deciders must not be running, or
// their own ports would count as taken.
func (f *folder) assignPorts(names ...apptree.HostName) (changed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	deciders := f.record.Deciders
	for i := range deciders {
		if len(names) > 0 && !slices.Contains(names, deciders[i].Name) || deciders[i].Port != 0 && !errors.Is(tryPort(deciders[i].Port), syscall.EADDRINUSE) {
			continue
		}
		port, err := freePort(deciders)
		if err != nil {
			return changed, err
		}
		deciders[i].Port, changed = port, true
	}
	return changed, f.saveRecord()
}

func freePort(taken []deciderPort) (port int, err error) {
	for range portTries {
		port = lowestPort + rand.IntN(highestPort-lowestPort)
		if !slices.ContainsFunc(taken, func(s deciderPort) bool { return s.Port == port }) {
			if err = tryPort(port); err == nil {
				return port, nil
			}
		}
	}
	return 0, fmt.Errorf("cannot find a free port for a decider; is the loopback interface up? (%w)", err)
}

func (f *folder) endpoints() (endpoints []daemon.Endpoint) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, decider := range f.record.Deciders {
		endpoints = append(endpoints, daemon.Endpoint{Name: decider.Name, Address: loopback(decider.Port)})
	}
	return endpoints
}
