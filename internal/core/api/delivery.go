package api

import (
	"coppice/apptree"
	"coppice/recovery"
)

// A reload or a signal is first put into the log, like every command. That fixes the
// incarnations and the runs of monitors that it is for. It is then delivered to each
// of its processes in turn.
const (
	// OpRecipients lists the processes at or below Request.Name, in start order.
	OpRecipients Op = "recipients"
	// OpDeliver passes Request.Command, which is in the log, on to the process Request.Name,
	// and waits a short while for the outcome. A repeat only asks for the outcome again.
	OpDeliver Op = "deliver"
)

// Progress is how far a reload or signal has come with one process.
type Progress string

// All but UnderWay are final.
const (
	UnderWay Progress = "under-way"
	Done     Progress = "done"
	Failed   Progress = "failed"
	// NotRunning: the incarnation that it was for does not run, or there was none.
	NotRunning Progress = "not-running"
	// Unsupported: the process has no means to take it.
	Unsupported Progress = "unsupported"
)

// Delivered answers OpDeliver.
type Delivered struct {
	Name        apptree.Name     `json:"name"`
	Host        apptree.HostName `json:"host,omitempty"`
	Incarnation uint64           `json:"incarnation,omitempty"`
	Progress    Progress         `json:"result"`
	// Reason says why it is not done.
	Reason string `json:"reason,omitempty"`
}

// ProcessOrder is a reload or signal for one process, on its way from a decider to a monitor.
type ProcessOrder struct {
	Command recovery.Command `cbor:"1,keyasint,omitempty"`
	// Index is the entry of the log that holds the command.
	Index       uint64       `cbor:"2,keyasint,omitempty"`
	Name        apptree.Name `cbor:"3,keyasint,omitempty"`
	Incarnation uint64       `cbor:"4,keyasint,omitempty"`
	// Host and Run name the only run of a monitor that may carry it out, since no other
	// can know whether that has been done.
	Host apptree.HostName `cbor:"5,keyasint,omitempty"`
	Run  uint64           `cbor:"6,keyasint,omitempty"`
}

// Reached returns the order's Delivered at that point.
func (o ProcessOrder) Reached(progress Progress, reason string) Delivered {
	return Delivered{Name: o.Name, Host: o.Host, Incarnation: o.Incarnation, Progress: progress, Reason: reason}
}

// MonitorRestarted is the Reason of an order whose Run is over.
const MonitorRestarted = "the monitor of its host has restarted since the order, and cannot tell whether that was carried out; give a new order if need be"
