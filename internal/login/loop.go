package login

import "time"

const (
	// loopWindow is how soon a step must be repeated to suggest a loop.
	loopWindow = 15 * time.Second
	// maxRepeats ends the loops whose single steps also have innocent causes, such as a
	// logout just after a login. At three redirects each, it stays under a browser's 20.
	maxRepeats = 5
)

func isRecent(unix int64) bool { return time.Since(time.Unix(unix, 0)) < loopWindow }

// countLogin notes that st begins, and returns why it must not if logins lead only to more logins.
func (b *browser) countLogin(st state, hasSessionCookie bool) (err error) {
	if st.Round > 0 {
		return nil // it is the same login, whose rounds are counted in st
	}
	b.lost++
	if st.StepUp || !isRecent(b.finished) {
		b.lost = 0
	}
	b.finished = 0
	switch {
	case !hasSessionCookie && b.lost >= maxRounds:
		b.lost = 0
		err = errNoCookie
	case b.lost >= maxRepeats:
		b.lost = 0
		err = errSessionLost
	}
	return err
}

// bounces counts how often in a row one link to log in sent a signed-in user back.
type bounces struct {
	count int
	// last is in Unix seconds, and link a digest of the link's query.
	last int64
	link string
}

// countBounce returns an error if the page that a link leads back to only leads to the link.
func (b *browser) countBounce(query string) error {
	now := bounces{count: 1, last: time.Now().Unix(), link: digest("link", query)[:8]}
	if now.link == b.bounces.link && isRecent(b.bounces.last) {
		now.count += b.bounces.count
	}
	b.bounces = now
	if now.count > maxRepeats {
		b.bounces = bounces{}
		return errBounced
	}
	return nil
}
