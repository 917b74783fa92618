package monitor

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"coppice/internal/core/job"
	"coppice/internal/core/wire"
)

func newTestStore() *store { return &store{clock: &clock{}, log: &outbox{}} }

func TestStoreGivesBackWhatWasPut(t *testing.T) {
	s, file, inForce := newTestStore(), parseTestDefinition(t), parseTestDefinition(t, `"1s"`, `"2s"`)
	s.putState(savedState{Boot: 7})
	s.putDefinition(inForce)
	s.putRecord(record{ID: first("web"), Gone: true})
	s.putRecord(record{ID: first("db"), Spec: file.Processes["db"]})
	s.sync()
	contents, err := decodeStore(s.nextWrite(0), file)
	want(t, "error", err, nil)
	want(t, "run", contents.saved.Boot, 7)
	want(t, "definition", contents.def.Source, inForce.Source)
	want(t, "records", [2]job.ID{contents.records[0].ID, contents.records[1].ID}, [2]job.ID{first("db"), first("web")})
}

func TestRecordOfALiveCopyWithoutASpecIsRefused(t *testing.T) {
	_, err := decodeStore(map[string][]byte{"process/db": wire.Encode(record{ID: first("db")})}, parseTestDefinition(t))
	want(t, "error", fmt.Sprint(err), "its process/db cannot be read: it does not say how to stop the process")
}

func TestStoreIsAtFaultWhileAWriteHangsOrHasFailed(t *testing.T) {
	s := newTestStore()
	s.putState(savedState{})
	mark := s.sync()
	s.nextWrite(0)
	s.clock.now = time.Second
	want(t, "a slow write", s.fault(testLease), "")
	s.clock.now++
	want(t, "a hanging write", strings.Contains(s.fault(testLease), "hangs"), true)
	for _, err := range []error{errors.New("disk full"), errors.New("disk full"), nil} {
		s.written(s.clock.now, err)
		want(t, "fault", strings.Contains(s.fault(testLease), "disk full"), err != nil)
		want(t, "durable", s.isDurable(mark), err == nil)
		s.clock.now += time.Minute
		s.nextWrite(s.clock.now)
	}
	want(t, "warnings and notes", [2]int{len(s.log.warnings), len(s.log.notes)}, [2]int{1, 1})
}
