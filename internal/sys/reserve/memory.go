package reserve

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Memory keeps this process running when the disk under its program, or under
// the swap space, stops answering: it reads the whole program in, and has the
// kernel keep every page that is in use. It needs CAP_IPC_LOCK.
func Memory() error {
	// Without ONFAULT, the kernel would allocate all the address space that Go has only reserved.
	if err := unix.Mlockall(unix.MCL_CURRENT | unix.MCL_FUTURE | unix.MCL_ONFAULT); err != nil {
		return os.NewSyscallError("mlockall", err)
	}
	// Read in every readable mapping of a file. gopsutil's MemoryMaps does not give addresses.
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return err
	}
	for line := range strings.Lines(string(maps)) {
		var start, end uintptr
		var access string
		if _, err := fmt.Sscanf(line, "%x-%x %s", &start, &end, &access); err != nil || access[0] != 'r' || !strings.Contains(line, " /") {
			continue
		}
		if _, _, errno := unix.Syscall(unix.SYS_MLOCK, start, end-start, 0); errno != 0 {
			return os.NewSyscallError("mlock", errno)
		}
	}
	return nil
}
