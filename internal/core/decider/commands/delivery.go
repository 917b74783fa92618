package commands

import (
	"slices"

	"coppice/apptree"
	"coppice/internal/core/api"
	"coppice/recovery"
)

// Recipients lists the processes at or below a node, in start order.
func Recipients(def *apptree.Definition, top *apptree.Node) []apptree.Name {
	if top.Process != nil {
		return []apptree.Name{top.Name}
	}
	return slices.DeleteFunc(def.StartOrder(), func(name apptree.Name) bool { return !top.Contains(def.Node(name)) })
}

// Address makes the order that takes a reload or signal to one of its processes. If there
// is to be none, it returns the answer instead. The planner may be nil.
//
// The incarnation and the monitor's run are those that the log had at the command's entry.
// So every decider makes the same order, whenever it is asked.
func Address(planner *recovery.Planner, command recovery.Command, name apptree.Name) (api.ProcessOrder, *api.Response) {
	order := api.ProcessOrder{Command: command, Name: name}
	answer := func(progress api.Progress, reason string) (api.ProcessOrder, *api.Response) {
		return order, &api.Response{Delivery: new(order.Reached(progress, reason))}
	}
	var receipt recovery.Receipt
	logged := false
	if planner != nil {
		receipt, logged = planner.Receipt(command.ID)
	}
	switch {
	case !logged:
		return order, &api.Response{Error: refuse(api.Unreachable, "the decider that was asked does not have the order in its log")}
	case receipt.Refusal != "", command.Verb != recovery.Reload && command.Verb != recovery.Signal:
		return order, &api.Response{Error: refuse(api.Refused, "only a reload or signal that was accepted can be delivered")}
	}
	process := planner.State().Processes[name]
	switch {
	case process == nil:
		return answer(api.NotRunning, "it has left the definition")
	case !process.Live() || process.Stage >= recovery.Ended:
		return answer(api.NotRunning, "it is not running"+lastEnd(process))
	case process.StartedAt >= receipt.Index:
		return answer(api.NotRunning, "it has been started anew since the order"+lastEnd(process))
	}
	host := planner.State().Hosts[process.Host]
	order.Index, order.Incarnation, order.Host, order.Run = receipt.Index, process.Incarnation, process.Host, host.Run.ID
	if host.RunSince > receipt.Index {
		return answer(api.Failed, api.MonitorRestarted)
	}
	return order, nil
}

func lastEnd(process *recovery.Process) string {
	if process.Evidence == "" || process.Held {
		return ""
	}
	return " (last end: " + process.Evidence + ")"
}
