package daemon

import (
	"net"
	"os"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"go.uber.org/zap"

	"coppice/internal/sys/wait"
)

// notifyServiceManager tells a service manager when the loop has begun, and then
// that it still runs. It takes the manager's variables out of the environment,
// so call it before any child is started.
func notifyServiceManager(loop *coreLoop, log *zap.Logger) {
	socket := os.Getenv("NOTIFY_SOCKET")
	_ = os.Unsetenv("NOTIFY_SOCKET") // cannot fail
	period, err := systemd.SdWatchdogEnabled(true)
	if err != nil {
		log.Warn("the service manager's watchdog will not be fed", zap.Error(err))
	}
	if socket == "" {
		return
	}
	loop.helpers.Go(func() {
		// An empty call proves that the loop runs. The send may block, so it is made here.
		for message := systemd.SdNotifyReady; loop.call(func() {}); {
			pause := period / 4
			switch err := notify(socket, message); {
			case err != nil:
				log.Warn("cannot notify the service manager", zap.Error(err))
				pause = time.Second
			case period == 0:
				return
			default:
				message = systemd.SdNotifyWatchdog
			}
			wait.Sleep(loop.ctx, pause)
		}
	})
}

func notify(socket, message string) error {
	conn, err := net.Dial("unixgram", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetWriteDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	_, err = conn.Write([]byte(message))
	return err
}
