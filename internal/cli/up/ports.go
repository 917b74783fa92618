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

// These lie below the ports that Linux gives to outgoing connections, so none
// of those takes a decider's port while it is being restarted.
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

// assignPorts gives a free port to each of these deciders whose own is taken.
// Without names, it looks at all. None of them may be running.
func (f *folder) assignPorts(names ...apptree.HostName) (changed bool, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	seats := f.record.Deciders
	for i := range seats {
		if len(names) > 0 && !slices.Contains(names, seats[i].Name) || seats[i].Port != 0 && !errors.Is(tryPort(seats[i].Port), syscall.EADDRINUSE) {
			continue
		}
		port, err := freePort(seats)
		if err != nil {
			return changed, err
		}
		seats[i].Port, changed = port, true
	}
	return changed, f.saveRecord()
}

func freePort(taken []seat) (port int, err error) {
	for range portTries {
		port = lowestPort + rand.IntN(highestPort-lowestPort)
		if !slices.ContainsFunc(taken, func(s seat) bool { return s.Port == port }) {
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
	for _, seat := range f.record.Deciders {
		endpoints = append(endpoints, daemon.Endpoint{Name: seat.Name, Address: loopback(seat.Port)})
	}
	return endpoints
}
