package bearer

import (
	"fmt"
	"net/http"
	"strings"

	"github.com/oidc-sidecar/oidc-sidecar/internal/hook"
	"github.com/oidc-sidecar/oidc-sidecar/internal/page"
)

// Refused answers a refused token with the error that its client expects.
func (b *Feature) Refused(_ hook.App, w http.ResponseWriter, _ *http.Request, f *hook.Refusal) hook.Answer {
	if f.By != b {
		return nil
	}
	code, description := errorOf(f)
	return func() { page.WriteError(w, f.Status(), code, description) }
}

// errorOf is the error of RFC 6750, or of RFC 9470 for a step-up.
func errorOf(f *hook.Refusal) (code, description string) {
	switch f.Reason {
	case hook.BadToken:
		return "invalid_token", f.Cause.Error()
	case hook.WeakLogin:
		return "insufficient_user_authentication", "this address needs a stronger or more recent login"
	case hook.ByRule:
		return "insufficient_scope", "the token's user has no access to this address"
	default:
		return "invalid_request", f.Cause.Error()
	}
}

// Challenges invites a token with every 401, and says what is wrong with one that was sent.
func (b *Feature) Challenges(r *http.Request, f *hook.Refusal) []string {
	unauthorized := f.Status() == http.StatusUnauthorized
	lacksScope := f.By == b && f.Reason == hook.ByRule
	if !unauthorized && !lacksScope {
		return nil
	}
	realm := fmt.Sprintf("realm=%q", b.opts.PublicURL.Host)
	challenges := []string{"Bearer " + realm}
	if f.By == b {
		challenges[0] += errorParameters(f)
	}
	if unauthorized && !f.Forwarded && b.maySendPassword(r) {
		challenges = append(challenges, "Basic "+realm) // without it, git and WebDAV clients send nothing
	}
	return challenges
}

func errorParameters(f *hook.Refusal) string {
	code, description := errorOf(f)
	text := fmt.Sprintf(", error=%q, error_description=%q", code, page.ErrorText(description))
	if f.Reason != hook.WeakLogin {
		return text
	}
	demand, _ := f.Need.Demand()
	if len(demand.ACR) > 0 {
		text += fmt.Sprintf(", acr_values=%q", strings.Join(demand.ACR, " "))
	}
	if demand.MaxAge > 0 {
		text += fmt.Sprintf(`, max_age="%d"`, int(demand.MaxAge.Seconds()))
	}
	return text
}
