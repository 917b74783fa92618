package gate

import (
	"errors"
	"os"
	"strconv"
	"syscall"
	"unsafe"
)

const relayName = "coppice-tty"

// setUpStreams runs as the job's user, who may therefore open the streams again by name.
// The job holds all their ends itself, so that it outlives its monitor like any other.
func setUpStreams(plan Plan) error {
	if plan.Terminal {
		if err := attachTerminal(); err != nil {
			// A container may have no terminals, and late output is better than no process.
			_, _ = os.Stderr.WriteString("coppice: running without a terminal: " + err.Error() + "; mount /dev/pts, or remove `tty`\n")
		}
	}
	if plan.OpenStdin {
		if err := openStdin(); err != nil {
			return errors.New("cannot make its standard input: " + err.Error())
		}
	}
	return nil
}

// openStdin makes standard input both ends of one pipe, so that a read waits for good.
func openStdin() error {
	var ends [2]int
	if err := syscall.Pipe2(ends[:], syscall.O_CLOEXEC); err != nil {
		return err
	}
	both, err := syscall.Open("/proc/self/fd/"+strconv.Itoa(ends[0]), syscall.O_RDWR|syscall.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	return syscall.Dup3(both, syscall.Stdin, 0)
}

// attachTerminal puts a terminal and a relay between the command and its output. It is
// not the controlling terminal, so it sends no signals, and nothing can prompt on it.
func attachTerminal() error {
	const flags = syscall.O_RDWR | syscall.O_NOCTTY | syscall.O_CLOEXEC
	master, err := syscall.Open("/dev/ptmx", flags, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: "/dev/ptmx", Err: err}
	}
	var unlocked, number int32
	if err := errors.Join(ioctl(master, syscall.TIOCSPTLCK, unsafe.Pointer(&unlocked)), ioctl(master, syscall.TIOCGPTN, unsafe.Pointer(&number))); err != nil {
		return err
	}
	path := "/dev/pts/" + strconv.Itoa(int(number))
	terminal, err := syscall.Open(path, flags, 0)
	if err != nil {
		return &os.PathError{Op: "open", Path: path, Err: err}
	}
	if err := configure(terminal); err != nil {
		return err
	}
	if err := startRelay(master); err != nil {
		return err
	}
	return errors.Join(syscall.Dup3(terminal, syscall.Stdout, 0), syscall.Dup3(terminal, syscall.Stderr, 0))
}

// configure gives a terminal a size, and has it pass bytes on as they are.
func configure(terminal int) error {
	var modes syscall.Termios
	if err := ioctl(terminal, syscall.TCGETS, unsafe.Pointer(&modes)); err != nil {
		return err
	}
	modes.Oflag &^= syscall.OPOST
	size := struct{ rows, columns, _, _ uint16 }{rows: 24, columns: 120}
	return errors.Join(ioctl(terminal, syscall.TCSETS, unsafe.Pointer(&modes)), ioctl(terminal, syscall.TIOCSWINSZ, unsafe.Pointer(&size)))
}

func ioctl(fd int, request uintptr, argument unsafe.Pointer) error {
	if _, _, errno := syscall.Syscall(syscall.SYS_IOCTL, uintptr(fd), request, uintptr(argument)); errno != 0 {
		return os.NewSyscallError("ioctl", errno)
	}
	return nil
}

// startRelay returns once the relay is deaf to the signals that are meant for the command.
// It is the gate's sibling, since a command that waits for all its children must not wait
// for it. It shares the gate's session, cgroup and marks, and so is part of the job.
func startRelay(master int) error {
	var deaf [2]int
	if err := syscall.Pipe2(deaf[:], syscall.O_CLOEXEC); err != nil {
		return err
	}
	_, err := syscall.ForkExec("/proc/self/exe", []string{relayName, os.Args[1]}, &syscall.ProcAttr{
		Dir: "/", Env: os.Environ(), Files: []uintptr{uintptr(master), uintptr(syscall.Stdout), uintptr(syscall.Stderr), uintptr(deaf[1])},
		Sys: &syscall.SysProcAttr{Cloneflags: syscall.CLONE_PARENT},
	})
	syscall.Close(deaf[1])
	if err != nil {
		return os.NewSyscallError("fork", err)
	}
	if n, _ := os.NewFile(uintptr(deaf[0]), "relay").Read(make([]byte, 1)); n == 0 {
		return errors.New("its relay has ended")
	}
	return nil
}

// relay copies from the terminal to the job's output until nothing has the terminal open.
// It ignores signals, since what a command prints as it stops must still get through.
func relay() {
	const signals, setSize, deafFD = 64, 8, 3
	ignore := [8]uintptr{1} // SIG_IGN
	for sig := uintptr(1); sig <= signals; sig++ {
		_, _, _ = syscall.RawSyscall6(syscall.SYS_RT_SIGACTION, sig, uintptr(unsafe.Pointer(&ignore)), 0, setSize, 0, 0)
	}
	_, _ = syscall.Write(deafFD, []byte{1}) // the gate may have been killed
	syscall.Close(deafFD)
	for buf := make([]byte, 32<<10); ; {
		n, _ := os.Stdin.Read(buf)
		if n == 0 {
			syscall.Exit(0)
		}
		_, _ = os.Stdout.Write(buf[:n]) // the command must not block if its output is lost
	}
}
