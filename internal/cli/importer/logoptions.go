package importer

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"coppice/apptree"
)

// supervisord's defaults, and the bounds of the key `log`.
const (
	defaultLogBytes, leastLogBytes = 50 << 20, 4 << 10
	defaultBackups, mostBackups    = 10, 100
	unrotatedBytes                 = 1 << 40
)

var standardStreams = map[string]string{
	"/dev/stdout": apptree.LogStdout, "/dev/fd/1": apptree.LogStdout, "/proc/self/fd/1": apptree.LogStdout, "/proc/1/fd/1": apptree.LogStdout,
	"/dev/stderr": apptree.LogStderr, "/dev/fd/2": apptree.LogStderr, "/proc/self/fd/2": apptree.LogStderr, "/proc/1/fd/2": apptree.LogStderr,
}

// logging sets the key `log`.
func (o *processOptions) logging() {
	stream, path := o.chooseLog()
	for _, each := range []string{"stdout", "stderr"} {
		o.section.take(each + "_logfile_maxbytes")
		o.section.take(each + "_logfile_backups")
		if syslog := o.section.take(each + "_syslog"); o.values.boolean(syslog, o.known, false) {
			o.noteSyslog(syslog)
		}
	}
	if standardStreams[path] != "" || path == os.DevNull {
		o.node.set(o.section.place, "log", quote(path))
	} else {
		o.rotatedLog(stream, path)
	}
}

// chooseLog returns the stream whose file gets all output, since Coppice keeps stdout and
// stderr in one. That is stdout, unless only stderr has a file. path may be "".
func (o *processOptions) chooseLog() (stream, path string) {
	redirect, stderr := o.section.take("redirect_stderr"), o.section.take("stderr_logfile")
	path = o.logFile(o.section.take("stdout_logfile"))
	if o.values.boolean(redirect, o.known, false) {
		return "stdout", path
	}
	switch other := o.logFile(stderr); {
	case other == path, standardStreams[other] != "" && standardStreams[path] != "":
	case other == "" && path == os.DevNull:
		return "stderr", ""
	case other == "", other == os.DevNull:
		if asked := cmp.Or(stderr, redirect); asked != nil {
			o.report.note(asked.place, "stderr goes to stdout_logfile too: Coppice keeps both streams in one log")
		}
	case path == "", path == os.DevNull:
		o.report.note(stderr.place, "stderr_logfile gets stdout too: Coppice keeps both streams in one log")
		return "stderr", other
	default:
		o.report.urge(stderr.place, "stderr_logfile is left out: Coppice keeps stdout and stderr in one log")
	}
	return "stdout", path
}

func (o *processOptions) noteSyslog(s *setting) {
	o.report.urge(s.place, `output does not go to syslog; under systemd, log = "/dev/stdout" sends it to the journal`)
}

// rotatedLog takes the options of a stream for a file, or with "" for Coppice's own log.
func (o *processOptions) rotatedLog(stream, path string) {
	size, backups := o.section.take(stream+"_logfile_maxbytes"), o.section.take(stream+"_logfile_backups")
	var fields []string
	if path != "" {
		fields = append(fields, "file = "+quote(path))
	}
	if bytes := o.logBytes(size, path != ""); bytes > 0 && bytes%(1<<20) == 0 {
		fields = append(fields, fmt.Sprintf(`max_size = "%dMiB"`, bytes>>20))
	} else if bytes > 0 {
		fields = append(fields, fmt.Sprintf(`max_size = "%dB"`, bytes))
	}
	if path != "" || backups != nil {
		keep := o.values.integer(backups, o.known, defaultBackups, 0, 1<<30)
		if keep > mostBackups {
			o.report.note(backups.place, "Coppice keeps at most %d old log files", mostBackups)
		}
		fields = append(fields, fmt.Sprintf("keep = %d", min(keep, mostBackups)))
	}
	if len(fields) > 0 {
		o.node.set(o.section.place, "log", "{ "+strings.Join(fields, ", ")+" }")
	}
}

// logFile returns the file that a setting names, or "" if Coppice's own log should
// be used.
func (o *processOptions) logFile(s *setting) string {
	if s == nil {
		return ""
	}
	path := o.values.literal(expandedTwice(o.report, s), o.known)
	switch word := strings.ToLower(path); {
	case word == "auto":
	case standardStreams[filepath.Clean(path)] != "":
		return standardStreams[filepath.Clean(path)]
	case word == "syslog":
		o.noteSyslog(s)
	case slices.Contains([]string{"", "none", "off", os.DevNull}, word):
		return os.DevNull
	case strings.HasPrefix(path, "/proc/"), strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/"):
		o.report.urge(s.place, `the log %s is left out: output goes to Coppice's own log; name a file, or "/dev/stdout"`, show(path))
	default:
		return o.paths.absolute(s, path)
	}
	return ""
}

// logBytes returns the size at which to rotate, or zero for Coppice's default.
// ownFile says that the process logs to a file of its own.
func (o *processOptions) logBytes(s *setting, ownFile bool) int64 {
	if s == nil {
		if ownFile {
			return defaultLogBytes
		}
		return 0
	}
	text := strings.ToUpper(o.values.literal(s, o.known))
	digits := strings.TrimRight(text, "KMGB ")
	factor := map[string]int64{"": 1, "KB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30}[strings.TrimSpace(text[len(digits):])]
	switch number, err := strconv.ParseInt(digits, 10, 64); {
	case strings.Contains(text, mark):
	case err != nil || factor == 0 || number < 0 || number > unrotatedBytes/factor:
		o.report.fail(s.place, "%s is %s; write a whole number of bytes, KB, MB or GB, up to 1024GB", s.key, show(text))
	case number == 0 && ownFile:
		o.report.note(s.place, "Coppice always rotates logs, so no limit became 1 TiB")
		return unrotatedBytes
	case number == 0:
		o.report.note(s.place, "Coppice rotates its own log, even with a maxbytes of 0")
	case number*factor < leastLogBytes:
		o.report.note(s.place, "%s was raised to 4 KiB, the least that Coppice takes", s.key)
		return leastLogBytes
	default:
		return number * factor
	}
	return 0
}
