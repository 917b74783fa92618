package command

import (
	"coppice/internal/run/driver"
)

// HasSpare reports whether a driver of commands has a spare that no job has claimed.
func HasSpare(d driver.Driver) bool {
	s := d.(*commands).spares
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.unclaimed != nil
}
