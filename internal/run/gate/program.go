package gate

import (
	"errors"
	"strings"
	"syscall"
)

// findProgram searches the job's own PATH, as the job's user and from its folder.
func findProgram(name string, env []string) (string, error) {
	if strings.Contains(name, "/") {
		return name, nil
	}
	var search, forbidden string
	for _, entry := range env {
		if value, ok := strings.CutPrefix(entry, "PATH="); ok {
			search = value
		}
	}
	for folder := range strings.SplitSeq(search, ":") {
		path := folder + "/" + name
		switch {
		case folder == "" || !isFile(path):
		case mayExecute(path) == nil:
			return path, nil
		case forbidden == "":
			forbidden = path
		}
	}
	switch {
	case forbidden != "":
		return "", explainExec(forbidden, syscall.EACCES)
	case isFile(name):
		return "", errors.New("cannot run " + name + ": not found in PATH; write ./" + name + " for the file in its folder")
	case strings.Contains(name, " "):
		return "", errors.New("cannot run " + name + ": not found in PATH; give each argument its own item of the array, or write `command` as one string")
	}
	return "", errors.New("cannot run " + name + ": not found in PATH; install it, or give its full path")
}

func mayExecute(path string) error {
	const execute = 1
	err := syscall.Access(path, execute)
	if err == nil && !isFile(path) {
		return syscall.EACCES
	}
	return err
}

func isFile(path string) bool {
	var stat syscall.Stat_t
	return syscall.Stat(path, &stat) == nil && stat.Mode&syscall.S_IFMT == syscall.S_IFREG
}

func explainExec(path string, err error) error {
	remedy := "check `command`"
	switch {
	case errors.Is(err, syscall.ENOENT) && isFile(path):
		remedy = "the file is there but its interpreter is not; check its #! line"
	case errors.Is(err, syscall.ENOENT):
		remedy = "install it, or correct `command`"
	case errors.Is(err, syscall.EACCES):
		remedy = "make it an executable file (chmod +x) that its user can reach"
	case errors.Is(err, syscall.ENOEXEC):
		remedy = "give a script a #! line, and build a binary for this machine"
	case errors.Is(err, syscall.ETXTBSY):
		remedy = "wait until it has been written"
	case errors.Is(err, syscall.E2BIG):
		remedy = "shorten `command` or `env`"
	}
	return errors.New("cannot run " + path + ": " + err.Error() + "; " + remedy)
}
