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
)

const (
	// keysPoll is how often the key files are read. Unlike inotify, reading also
	// notices a swapped folder or symbolic link.
	keysPoll = 5 * time.Second
	// keysPollWithout is used instead while the daemon has no certificate.
	keysPollWithout = 200 * time.Millisecond
)

// keyFiles keeps a daemon's credentials in step with its key files. Files that
// cannot be used become a trouble, and never cost it the certificate that it has.
type keyFiles struct {
	dir      string
	id       keys.Identity
	troubles *troubles
	log      *zap.Logger
	creds    *keys.Credentials
}

// load reads the files at the start. If it fails, it leaves credentials that watch will fill in.
func (k *keyFiles) load(patience time.Duration) (err error) {
	dir, id := k.dir, k.id
	if k.creds, err = beginRead(dir, func() (*keys.Credentials, error) { return keys.Load(dir, id) }).await(patience); err != nil {
		k.creds = keys.Awaited(dir, id)
	}
	return err
}

// showResult sets or clears the trouble, after a read of the files.
func (k *keyFiles) showResult(err error) {
	switch {
	case err == nil:
		k.troubles.set(aboutKeys, "")
	case !k.creds.Usable():
		k.troubles.set(aboutKeys, "it connects to nobody until its key files can be used: "+err.Error())
	case !shortage.Mentioned(err.Error()):
		k.troubles.set(aboutKeys, "its key files cannot be used, so it would connect to nobody after a restart: "+err.Error())
	}
}

// watch tells the core when the certificate ends, and takes up renewed
// files from then on. Connections, and so leases, are not touched. Call it before the loop.
func (k *keyFiles) watch(loop *coreLoop, tell func(now time.Duration, at int64)) {
	tell(clock.Now(), k.creds.Expires().Unix())
	hangUp := make(chan os.Signal, 1)
	signal.Notify(hangUp, syscall.SIGHUP)
	loop.helpers.Go(func() {
		defer signal.Stop(hangUp)
		for failing := false; ; {
			asked, pause := false, keysPoll
			if !k.creds.Usable() {
				pause = keysPollWithout
			}
			select {
			case <-loop.ctx.Done():
				return
			case <-time.After(pause):
			case <-hangUp:
				asked = true
			}
			changed, err := beginRead(k.dir, k.creds.Reload).awaitWhile(loop.ctx, k.showResult)
			expires := k.creds.Expires()
			switch {
			case loop.ctx.Err() != nil:
				return
			case changed:
				k.log.Info("took up the renewed certificate", zap.Time("expires", expires))
				loop.call(func() { tell(clock.Now(), expires.Unix()) })
			case err != nil && (asked || !failing) && k.creds.Usable():
				k.log.Warn("cannot use the key files; keeping the certificate in use", zap.String("cause", plain.Line(err.Error())), zap.Time("expires", expires))
			case err == nil && (asked || failing):
				k.log.Info("the key files hold the certificate in use", zap.Time("expires", expires))
			}
			k.showResult(err)
			failing = err != nil
		}
	})
}
