package wire

import (
	"bytes"
	"reflect"
	"testing"

	"coppice/fscons"
	"coppice/recovery"
)

// bodies returns one message for each body that there is.
func bodies() map[string]Message {
	all := map[string]Message{}
	for field := range reflect.TypeFor[Message]().Fields() {
		var m Message
		switch value := reflect.ValueOf(&m).Elem().FieldByIndex(field.Index); field.Type.Kind() {
		case reflect.Pointer:
			value.Set(reflect.New(field.Type.Elem()))
		case reflect.Slice:
			value.Set(reflect.MakeSlice(field.Type, 1, 1))
		default:
			continue
		}
		all[field.Name] = m
	}
	all["Report"].Report.Host = "h1"
	return all
}

func TestEachBodyHasOneRole(t *testing.T) {
	fromMonitors := map[string]bool{"Report": true, "Renew": true, "Reply": true}
	for name, m := range bodies() {
		if allowed := m.CheckSender(MonitorOn("h1")) == nil; allowed != fromMonitors[name] {
			t.Errorf("a monitor may send %s: %v", name, allowed)
		}
		if allowed := m.CheckSender(DeciderOn("h1")) == nil; allowed == fromMonitors[name] {
			t.Errorf("a decider may send %s: %v", name, allowed)
		}
		if m.IsHeartbeat() != (name == "Renew") {
			t.Errorf("%s is a heartbeat: %v", name, m.IsHeartbeat())
		}
	}
}

func TestMonitorSpeaksOnlyForItsHost(t *testing.T) {
	for _, report := range []Report{{Host: "h2"}, {Host: "h1", Processes: []recovery.Observation{{Host: "h1"}, {Host: "h2"}}}} {
		if m := (Message{Report: &report}); m.CheckSender(MonitorOn("h1")) == nil {
			t.Errorf("the monitor of h1 may send %+v", report)
		}
	}
}

func FuzzFrame(f *testing.F) {
	for _, m := range bodies() {
		f.Add(Encode(Frame{From: 1, To: 2, Number: 3, Message: &m}))
	}
	f.Add(Encode(Frame{Message: &Message{Consensus: &fscons.Message{Kind: fscons.KindProposal, Value: &fscons.Value{Data: []byte("x")}}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		frame, err := Decode[Frame](data)
		if err != nil {
			return
		}
		encoded := Encode(frame)
		again, err := Decode[Frame](encoded)
		if err != nil || !bytes.Equal(Encode(again), encoded) {
			t.Fatalf("%+v does not survive its encoding: %v", frame, err)
		}
	})
}
