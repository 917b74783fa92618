package gate

import (
	"errors"
	"strconv"
	"strings"
)

// Plan says what a gate runs when it is released, and how.
type Plan struct {
	Command []string
	Env     []string
	Dir     string
	// FallbackDir, if set, is used when Dir is missing or closed to the user.
	FallbackDir string
	// User is nil to keep the parent's.
	User *Credentials
	// ResidentLimit, unless 0, becomes the soft RLIMIT_RSS where that is unlimited.
	ResidentLimit uint64
	// Umask is nil to keep the parent's.
	Umask  *int
	Limits []Limit
	// OpenStdin gives the command an input that never ends, and Terminal a terminal for its output.
	OpenStdin, Terminal bool
	// Rehearsal makes a dry run: the gate does everything up to the exec, checks
	// that the program could be run, and exits. It needs no Command.
	Rehearsal bool
}

// Credentials are the ids that a process runs with.
type Credentials struct {
	UID, GID int
	Groups   []int
}

// A plan is encoded as tagged, NUL-terminated fields, so no other byte needs
// escaping. The end mark tells a whole plan from one cut short by a crash.
//
// A gate always runs the same version of Coppice as its parent. But the plan of a
// resource agent is also stored, and may be read after an upgrade or a downgrade.
// So a plan begins with its version, and a reader refuses a tag that it does not know.
const (
	version = "\x00v1\x00"

	tagArgument  = 'a'
	tagEnv       = 'e'
	tagDir       = 'd'
	tagID        = 'i'
	tagLimit     = 'l'
	tagUmask     = 'u'
	tagResource  = 'r'
	tagRehearsal = 'h'
	tagOpenStdin = 's'
	tagTerminal  = 't'
	endMark      = "\x00.\x00"
)

// The replies of a gate to its parent, one byte each.
const (
	replyProceeding = 'g'
	replyReady      = 'r'
	replyFailed     = '!' // the reason follows
)

// Encode returns a form of the plan that Decode reads.
func (p Plan) Encode() ([]byte, error) {
	wire := []byte(strings.TrimSuffix(version, "\x00"))
	var err error
	add := func(tag byte, values ...string) {
		for _, value := range values {
			if strings.Contains(value, "\x00") {
				err = errors.New("its command, dir or env holds a NUL byte; remove that")
			}
			wire = append(append(append(wire, 0), tag), value...)
		}
	}
	add(tagArgument, p.Command...)
	add(tagEnv, p.Env...)
	if p.FallbackDir != "" {
		// It has no tag of its own, which an older guard would refuse. That takes the last folder.
		add(tagDir, p.FallbackDir)
	}
	add(tagDir, p.Dir)
	add(tagLimit, strconv.FormatUint(p.ResidentLimit, 10))
	if p.Umask != nil {
		add(tagUmask, strconv.Itoa(*p.Umask))
	}
	for _, l := range p.Limits {
		add(tagResource, l.Name+" "+strconv.Itoa(l.Resource)+" "+strconv.FormatUint(l.Soft, 10)+" "+strconv.FormatUint(l.Hard, 10))
	}
	if p.OpenStdin {
		add(tagOpenStdin, "")
	}
	if p.Terminal {
		add(tagTerminal, "")
	}
	if p.Rehearsal {
		add(tagRehearsal, "")
	}
	if p.User != nil {
		for _, id := range append([]int{p.User.UID, p.User.GID}, p.User.Groups...) {
			add(tagID, strconv.Itoa(id))
		}
	}
	return append(wire, endMark...), err
}

// errUnreadable says that a plan is not one that this release wrote.
var errUnreadable = errors.New("the record of how to run it is damaged, or from a newer release of Coppice; install the release that started it")

// Decode reads what Encode wrote.
func Decode(wire string) (Plan, error) {
	fields, known := strings.CutPrefix(wire, version)
	fields, whole := strings.CutSuffix(fields, endMark)
	if !known || !whole {
		return Plan{}, errUnreadable
	}
	var p Plan
	var ids []int
	for field := range strings.SplitSeq(fields, "\x00") {
		if field == "" {
			return Plan{}, errUnreadable
		}
		switch value := field[1:]; field[0] {
		case tagArgument:
			p.Command = append(p.Command, value)
		case tagEnv:
			p.Env = append(p.Env, value)
		case tagDir:
			p.FallbackDir, p.Dir = p.Dir, value
		case tagLimit:
			p.ResidentLimit, _ = strconv.ParseUint(value, 10, 64)
		case tagUmask:
			mask, _ := strconv.Atoi(value)
			p.Umask = &mask
		case tagResource:
			p.Limits = append(p.Limits, decodeLimit(value))
		case tagOpenStdin:
			p.OpenStdin = true
		case tagTerminal:
			p.Terminal = true
		case tagRehearsal:
			p.Rehearsal = true
		case tagID:
			id, _ := strconv.Atoi(value)
			ids = append(ids, id)
		default:
			return Plan{}, errUnreadable
		}
	}
	if len(ids) >= 2 {
		p.User = &Credentials{UID: ids[0], GID: ids[1], Groups: ids[2:]}
	}
	return p, nil
}

func decodeLimit(text string) Limit {
	var words [4]string
	copy(words[:], strings.Fields(text))
	limit := Limit{Name: words[0]}
	limit.Resource, _ = strconv.Atoi(words[1])
	limit.Soft, _ = strconv.ParseUint(words[2], 10, 64)
	limit.Hard, _ = strconv.ParseUint(words[3], 10, 64)
	return limit
}
