//go:build linux

package flood

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/oidc-sidecar/oidc-sidecar/internal/testing/testenv"
)

const (
	megabyte = 1 << 20
	// fuseMegabytes is where a sidecar is killed, so that one without bounds spares the machine.
	fuseMegabytes = 1024
)

// process is a running sidecar, as /proc shows it.
type process struct{ *testenv.Process }

func startProcess(t *testing.T, cmd *exec.Cmd) process {
	p := process{testenv.StartProcess(t, cmd)}
	watched := make(chan struct{})
	t.Cleanup(func() { <-watched })
	go func() {
		defer close(watched)
		for t.Context().Err() == nil {
			if peak := p.peakMegabytes(); peak > fuseMegabytes {
				t.Errorf("the sidecar was killed at %.0f MB", peak)
				p.Kill()
				return
			}
			time.Sleep(20 * time.Millisecond)
		}
	}()
	return p
}

// read returns "" once the process has ended.
func (p process) read(file string) string {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.Pid(), file))
	return string(text)
}

func (p process) peakMegabytes() float64 { return numberAfter("VmHWM:", p.read("status")) / 1024 }

// cpuTicks is the user and system time so far, in hundredths of a second.
func (p process) cpuTicks() float64 {
	_, afterName, _ := strings.Cut(p.read("stat"), ") ")
	fields := strings.Fields(afterName)
	if len(fields) == 0 {
		return 0
	}
	return numberAfter("", fields[11]) + numberAfter("", fields[12])
}

// awaitRest returns once the process has done all that it will do with what it was sent.
func (p process) awaitRest() {
	p.WaitUntil("the sidecar to come to rest", func() error {
		before := p.cpuTicks()
		time.Sleep(200 * time.Millisecond)
		if p.cpuTicks() > before+1 {
			return errors.New("it is busy")
		}
		return nil
	})
}

// numberAfter returns the number on the line that begins with label, or zero.
func numberAfter(label, text string) float64 {
	match := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(label) + `\s*(\d+)`).FindStringSubmatch(text)
	if match == nil {
		return 0
	}
	return must(strconv.ParseFloat(match[1], 64))
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
