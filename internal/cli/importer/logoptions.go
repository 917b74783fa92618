package importer

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// supervisord's defaults, and the bounds of the key `log`.
const (
	defaultLogBytes, leastLogBytes = 50 << 20, 4 << 10
	defaultBackups, mostBackups    = 10, 100
	unrotatedBytes                 = 1 << 40
)

// logging sets the key `log`. Coppice keeps stdout and stderr in one file, so it
// takes stdout's file if there is one, and else stderr's.
func (o *processOptions) logging() {
	redirect := o.section.take("redirect_stderr")
	merged := o.values.boolean(redirect, o.known, false)
	stream, path := "stdout", o.logFile(o.section.take("stdout_logfile"))
	stderr := o.section.take("stderr_logfile")
	switch other := o.logFile(stderr); {
	case other == "" || other == path:
		if redirect != nil && !merged {
			o.report.note(redirect.place, "redirect_stderr = false is left out: Coppice keeps stdout and stderr in one log")
		}
	case path == "" && !merged:
		stream, path = "stderr", other
		o.report.note(stderr.place, "this file gets stdout too: Coppice keeps both streams in one log")
	default:
		o.report.note(stderr.place, "stderr_logfile is left out: Coppice keeps stdout and stderr in one log")
	}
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
	path := o.values.literal(s, o.known)
	switch word := strings.ToLower(path); {
	case word == "auto":
	case slices.Contains([]string{"", "none", "off", "syslog"}, word), strings.HasPrefix(path, "/proc/"),
		strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/"):
		o.report.note(s.place, "%s = %s is left out: output goes to Coppice's own log, which `coppice up` also shows", s.key, show(path))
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
		o.report.note(s.place, "%s = 0 is left out: Coppice rotates its own log", s.key)
	case number*factor < leastLogBytes:
		o.report.note(s.place, "%s was raised to 4 KiB, the least that Coppice takes", s.key)
		return leastLogBytes
	default:
		return number * factor
	}
	return 0
}
