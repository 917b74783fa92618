package daemon

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"go.uber.org/zap"

	"coppice/internal/net/keys"
	"coppice/internal/sys/clock"
	"coppice/internal/sys/plain"
	"coppice/internal/sys/shortage"
	"coppice/internal/sys/statedir"
)

const (
	// keysPoll is how often the key files are read. Unlike inotify, reading also
	// notices a swapped folder or symbolic link.
	keysPoll = 5 * time.Second
	// keysHurry takes its place while the daemon has no certificate.
	keysHurry = 200 * time.Millisecond
)

// loadKeys leaves the daemon with credentials that await the files, if it fails.
func (s *shell) loadKeys(kind statedir.Daemon, patience time.Duration) (err error) {
	dir, id := s.options.Keys, keys.Identity{Role: keys.Role(kind), Host: s.options.Host}
	if s.creds, err = begin(dir, func() (*keys.Credentials, error) { return keys.Load(dir, id) }).await(patience); err != nil {
		s.creds = keys.Awaited(dir, id)
	}
	return err
}

// tellOfKeys takes the result of reading the key files.
func (s *shell) tellOfKeys(err error) {
	switch {
	case err == nil:
		s.troubles.set(aboutKeys, "")
	case !s.creds.Usable():
		s.troubles.set(aboutKeys, "it connects to nobody until its key files can be used: "+err.Error())
	case !shortage.Mentioned(err.Error()):
		s.troubles.set(aboutKeys, "its key files cannot be used, so it would connect to nobody after a restart: "+err.Error())
	}
}

// watchKeys tells the core when the certificate ends, and takes up renewed
// files from then on. Connections, and so leases, are not touched. Call it before the loop.
func (s *shell) watchKeys(tell func(now time.Duration, at int64)) {
	tell(clock.Now(), s.creds.Expires().Unix())
	hangUp := make(chan os.Signal, 1)
	signal.Notify(hangUp, syscall.SIGHUP)
	s.helpers.Go(func() {
		defer signal.Stop(hangUp)
		for failing := false; ; {
			asked, pause := false, keysPoll
			if !s.creds.Usable() {
				pause = keysHurry
			}
			select {
			case <-s.ctx.Done():
				return
			case <-time.After(pause):
			case <-hangUp:
				asked = true
			}
			changed, err := begin(s.options.Keys, s.creds.Reload).follow(s.ctx, s.tellOfKeys)
			expires := s.creds.Expires()
			switch {
			case s.ctx.Err() != nil:
				return
			case changed:
				s.log.Info("took up the renewed certificate", zap.Time("expires", expires))
				s.call(func() { tell(clock.Now(), expires.Unix()) })
			case err != nil && (asked || !failing) && s.creds.Usable():
				s.log.Warn("cannot use the key files; keeping the certificate in use", zap.String("cause", plain.Line(err.Error())), zap.Time("expires", expires))
			case err == nil && (asked || failing):
				s.log.Info("the key files hold the certificate in use", zap.Time("expires", expires))
			}
			s.tellOfKeys(err)
			failing = err != nil
		}
	})
}
