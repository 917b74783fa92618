package address

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"coppice/apptree"
	"coppice/internal/core/job"
	"coppice/internal/run/detail"
	"coppice/internal/run/gate"
	"coppice/internal/run/probe"
	"coppice/internal/run/process"
	"coppice/internal/run/retry"
	"coppice/internal/sys/reserve"
)

// These tell a holder which address to hold, and a later monitor which one it held.
const (
	addressVariable   = "COPPICE_ADDRESS"
	interfaceVariable = "COPPICE_INTERFACE"
)

// holderThreads covers a holder's one processor, and its calls that block at one time.
const holderThreads = 5

func holderVariables(spec *apptree.Process) []string {
	return []string{addressVariable + "=" + spec.Address.String(), interfaceVariable + "=" + spec.Interface}
}

// runHolder is the holder's program: a gate that goes on as this binary instead of doing an exec.
func runHolder() {
	text, isHolder := os.LookupEnv(addressVariable)
	if !isHolder {
		return
	}
	prefix, err := netip.ParsePrefix(text)
	if err == nil {
		err = holdAddress(prefix, os.Getenv(interfaceVariable), func() {
			// A task limit would otherwise end the holder, and take the address from a healthy host.
			reserve.Threads(holderThreads)
			gate.Ready()
		})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// holderJob is the monitor's side of one holder.
type holderJob struct{ job *process.Job }

func (h holderJob) steps() process.Steps {
	return process.Steps{
		AskToStop: func() { h.job.Stopper.Signal(unix.SIGTERM) },
		// A holder that was killed has left its address.
		Remains: func() bool { return true },
		ClearUp: h.clearUp,
	}
}

func (h holderJob) attempt(time.Duration) process.Ending {
	j := h.job
	f, err := j.Fork(gate.Fork{Stay: true, Env: holderVariables(j.Spec)})
	if err != nil {
		return process.NotForked(err)
	}
	f.Handle.Address = j.Spec.Address
	return j.Hold(f, nil, func() process.Ending {
		if err := j.Release(f.Gate, gate.Plan{}); err != nil {
			return j.NotReleased(f.Gate, gate.Plan{}, err)
		}
		// The holder says through its gate that it is ready. Hold closes the gate when
		// this function returns, so the job's end is awaited here.
		return h.announce(func(context.Context) bool { return f.Gate.AwaitReady() == nil }).Await()
	})
}

// resume goes on with an adopted job.
func (h holderJob) resume(found process.Found, wasReady bool) process.Ending {
	switch {
	case found.EarlierBoot:
		return process.Ending{Detail: detail.HostRestarted}
	case h.job.WasNeverReleased():
		return process.NeverReleased()
	case found.MainGone:
		return h.job.EndedUnattended(true)
	case wasReady:
		return h.announce(nil)
	}
	// The gate through which the holder would say so has closed with the earlier monitor.
	wanted := h.job.Processes.Handle().Address.Addr()
	return h.announce(func(ctx context.Context) bool {
		return retry.Poll(ctx, 5*time.Millisecond, func() bool { return isPresent(wanted) })
	})
}

func isPresent(ip netip.Addr) bool {
	present, _ := net.InterfaceAddrs() // the caller asks again
	return slices.ContainsFunc(present, func(addr net.Addr) bool {
		prefix, err := netip.ParsePrefix(addr.String())
		return err == nil && prefix.Addr() == ip
	})
}

// announce tells the monitor that the holder runs. awaitReady is nil if it is ready already.
func (h holderJob) announce(awaitReady probe.Wait) process.Ending {
	j := h.job
	running, cancel := context.WithCancel(j.Closing)
	if awaitReady != nil {
		j.Events.Emit(job.Event{What: job.Started})
	}
	j.AnnounceReady(running, awaitReady)
	return process.Ending{Quiet: true, Await: func() process.Ending {
		defer cancel()
		return j.Exited(j.AttendExit(), "")
	}}
}

func (h holderJob) clearUp() {
	j := h.job
	if !j.AwaitEmpty() {
		return
	}
	j.Attend(func() {
		retry.Persist(j.Closing, j.Log, "cannot remove the address", func() error {
			err := remove(j.Processes.Handle().Address)
			if err != nil {
				j.Stopper.SetObstacle(detail.Sentence("cannot remove its address: " + err.Error()))
			}
			return err
		})
	})
}
