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

// logging keeps one file for both streams: that of stdout if it has one.
func (c *conversion) logging(p *node, s *section, known scope) {
	redirect := s.take("redirect_stderr")
	merged := c.boolean(redirect, known, false)
	stream, path := "stdout", c.logFile(s.take("stdout_logfile"), known)
	stderr := s.take("stderr_logfile")
	switch other := c.logFile(stderr, known); {
	case other == "" || other == path:
		if redirect != nil && !merged {
			c.note(redirect.place, "redirect_stderr = false is left out: Coppice keeps stdout and stderr in one log")
		}
	case path == "" && !merged:
		stream, path = "stderr", other
		c.note(stderr.place, "this file gets stdout too: Coppice keeps both streams in one log")
	default:
		c.note(stderr.place, "stderr_logfile is left out: Coppice keeps stdout and stderr in one log")
	}
	size, backups := s.take(stream+"_logfile_maxbytes"), s.take(stream+"_logfile_backups")
	var fields []string
	if path != "" {
		fields = append(fields, "file = "+quote(path))
	}
	if bytes := c.logBytes(size, known, path != ""); bytes > 0 && bytes%(1<<20) == 0 {
		fields = append(fields, fmt.Sprintf(`max_size = "%dMiB"`, bytes>>20))
	} else if bytes > 0 {
		fields = append(fields, fmt.Sprintf(`max_size = "%dB"`, bytes))
	}
	if path != "" || backups != nil {
		keep := c.integer(backups, known, defaultBackups, 0, 1<<30)
		if keep > mostBackups {
			c.note(backups.place, "Coppice keeps at most %d old log files", mostBackups)
		}
		fields = append(fields, fmt.Sprintf("keep = %d", min(keep, mostBackups)))
	}
	if len(fields) > 0 {
		p.set(s.place, "log", "{ "+strings.Join(fields, ", ")+" }")
	}
}

// logFile is empty where Coppice's own log takes the place.
func (c *conversion) logFile(s *setting, known scope) string {
	if s == nil {
		return ""
	}
	path := c.literal(s, known)
	switch word := strings.ToLower(path); {
	case word == "auto":
	case slices.Contains([]string{"", "none", "off", "syslog"}, word), strings.HasPrefix(path, "/proc/"),
		strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/"):
		c.note(s.place, "%s = %s is left out: output goes to Coppice's own log, which `coppice up` also shows", s.key, show(path))
	default:
		return c.absolute(s, path)
	}
	return ""
}

// logBytes is zero for Coppice's default.
func (c *conversion) logBytes(s *setting, known scope, ownFile bool) int64 {
	if s == nil {
		if ownFile {
			return defaultLogBytes
		}
		return 0
	}
	text := strings.ToUpper(c.literal(s, known))
	digits := strings.TrimRight(text, "KMGB ")
	factor := map[string]int64{"": 1, "KB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30}[strings.TrimSpace(text[len(digits):])]
	switch number, err := strconv.ParseInt(digits, 10, 64); {
	case strings.Contains(text, mark):
	case err != nil || factor == 0 || number < 0 || number > unrotatedBytes/factor:
		c.fail(s.place, "%s is %s; write a whole number of bytes, KB, MB or GB, up to 1024GB", s.key, show(text))
	case number == 0 && ownFile:
		c.note(s.place, "Coppice always rotates logs, so no limit became 1 TiB")
		return unrotatedBytes
	case number == 0:
		c.note(s.place, "%s = 0 is left out: Coppice rotates its own log", s.key)
	case number*factor < leastLogBytes:
		c.note(s.place, "%s was raised to 4 KiB, the least that Coppice takes", s.key)
		return leastLogBytes
	default:
		return number * factor
	}
	return 0
}
