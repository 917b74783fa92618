package environment

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"time"

	"coppice/apptree"
	"coppice/internal/run/gate"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/spawn"
)

// These are the time limits for a name service. A start first gives it little time,
// so that status soon shows its silence, and then more and more, so that one that
// is merely slow gets through.
const FirstPatience, LongestPatience = 3 * time.Second, 24 * time.Second

// Account is who a job runs as.
type Account struct {
	name, home string
	uid        int
	// credentials is nil where they are the monitor's own.
	credentials *gate.Credentials
}

var ownAccount = sync.OnceValue(func() Account {
	own := Account{name: os.Getenv("USER"), home: os.Getenv("HOME"), uid: os.Geteuid()}
	if u, err := user.LookupId(strconv.Itoa(own.uid)); err == nil {
		own.name = u.Username
		if own.home == "" {
			own.home = u.HomeDir
		}
	}
	if own.name == "" {
		own.name = strconv.Itoa(own.uid)
	}
	if own.home == "" {
		own.home = "/"
	}
	return own
})

// lookUpAccount resolves the keys `user` and `group`, each a name, a number or empty.
func lookUpAccount(ctx context.Context, spec *apptree.Process, patience time.Duration) (who Account, err error) {
	userName, groupName := spec.User, spec.Group
	if who = ownAccount(); userName == "" && groupName == "" {
		return who, nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	who.credentials = &gate.Credentials{UID: who.uid, GID: os.Getegid()}
	if userName != "" {
		if who, err = lookUpUser(ctx, userName); err != nil {
			return who, err
		}
	}
	if groupName != "" {
		if who.credentials.GID, err = lookUpGroup(ctx, groupName); err != nil {
			return who, err
		}
	}
	// An ordinary user may not set groups, even to what they are.
	if who.uid != 0 && who.uid == os.Geteuid() && who.credentials.GID == os.Getegid() {
		who.credentials = nil
	}
	return who, nil
}

func lookUpUser(ctx context.Context, name string) (Account, error) {
	u, groups, err := findUser(ctx, name)
	if err != nil {
		return Account{}, err
	}
	if u == nil {
		// A bare number needs no entry, as in a container.
		u = &user.User{Username: name, Uid: name, Gid: name, HomeDir: "/"}
	}
	uid, uidOK := parseID(u.Uid)
	gid, gidOK := parseID(u.Gid)
	if !uidOK || !gidOK {
		return Account{}, fmt.Errorf("this host knows no user %q; create it, or correct `user`", name)
	}
	ids := &gate.Credentials{UID: uid, GID: gid}
	for _, group := range groups {
		if id, ok := parseID(group); ok {
			ids.Groups = append(ids.Groups, id)
		}
	}
	return Account{name: u.Username, home: u.HomeDir, uid: uid, credentials: ids}, nil
}

// findUser returns nil for a user that the host does not know, and fails if it cannot tell.
func findUser(ctx context.Context, name string) (*user.User, []string, error) {
	lookUp := user.Lookup
	if _, numeric := parseID(name); numeric {
		lookUp = user.LookupId
	}
	u, err := lookUp(name)
	if err == nil {
		groups, err := u.GroupIds() // without a group file there are none
		return u, groups, onlyShortage(err)
	}
	if err := onlyShortage(err); err != nil {
		return nil, nil, err
	}
	line, err := runTool(ctx, "getent", "passwd", "--", name)
	entry := strings.Split(line, ":")
	if len(entry) < 6 {
		return nil, nil, err
	}
	u = &user.User{Username: entry[0], Uid: entry[2], Gid: entry[3], HomeDir: entry[5]}
	groups, err := runTool(ctx, "id", "-G", "--", u.Username)
	return u, strings.Fields(groups), err
}

// findGroup returns a group's number, or "" for one that the host does not know.
func findGroup(ctx context.Context, name string) (string, error) {
	if _, numeric := parseID(name); numeric {
		return name, nil
	}
	group, err := user.LookupGroup(name)
	if err == nil {
		return group.Gid, nil
	}
	if err := onlyShortage(err); err != nil {
		return "", err
	}
	line, err := runTool(ctx, "getent", "group", "--", name)
	if entry := strings.Split(line, ":"); len(entry) > 2 {
		return entry[2], nil
	}
	return "", err
}

// onlyShortage drops any other error.
func onlyShortage(err error) error {
	if lack := shortage.Behind(err); lack != "" {
		return lack
	}
	return nil
}

func lookUpGroup(ctx context.Context, name string) (int, error) {
	number, err := findGroup(ctx, name)
	if err != nil {
		return 0, err
	}
	gid, ok := parseID(number)
	if !ok {
		return 0, fmt.Errorf("this host knows no group %q; create it, or correct `group`", name)
	}
	return gid, nil
}

// parseID refuses the highest number, which to the kernel means "leave as it is".
func parseID(text string) (int, bool) {
	id, err := strconv.ParseUint(text, 10, 32)
	return int(id), err == nil && id != 1<<32-1
}

// runTool reaches LDAP and the like through the system's tools: without cgo, Go
// itself reads only the files in /etc.
func runTool(ctx context.Context, program string, args ...string) (string, error) {
	path, err := exec.LookPath(program)
	if err != nil {
		return "", nil // a host without the tool has no other names
	}
	var answer strings.Builder
	err = spawn.Program{Path: path, Args: append([]string{program}, args...)}.Run(ctx, spawn.Streams{Output: &answer})
	exit, ran := errors.AsType[*spawn.ExitError](err)
	switch {
	case err == nil:
		return strings.TrimSpace(answer.String()), nil
	case errors.Is(ctx.Err(), context.Canceled):
		return "", ctx.Err()
	case ctx.Err() != nil, ran && exit.Status.Signaled():
		return "", shortage.UserService
	}
	return "", onlyShortage(err)
}
