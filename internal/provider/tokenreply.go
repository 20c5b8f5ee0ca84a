package provider

import (
	"bytes"
	"encoding/json"
	"io"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

const (
	// noAccessToken stands in for one that is missing. No real one has a space.
	noAccessToken    = "no access token"
	refreshExpiresIn = "refresh_expires_in"
)

// tolerantTransport mends the oddities for which x/oauth2 drops a whole token reply, and
// with it a rotated refresh token: JSON that is labelled as text, a lifetime that is not
// a whole number, and an ID token that comes with no access token.
type tolerantTransport struct{ http.RoundTripper }

func (t tolerantTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	res, err := t.RoundTripper.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	if err != nil {
		return nil, err
	}
	var reply map[string]json.RawMessage
	if json.Unmarshal(body, &reply) == nil && reply != nil {
		res.Header.Set("Content-Type", "application/json")
		reply["expires_in"] = wholeSeconds(reply["expires_in"], reply["id_token_expires_in"])
		reply[refreshExpiresIn] = wholeSeconds(reply[refreshExpiresIn], reply["refresh_token_expires_in"])
		if len(reply["id_token"]) > 0 && slices.Contains([]string{"", "null", `""`}, string(reply["access_token"])) {
			reply["access_token"] = json.RawMessage(strconv.Quote(noAccessToken))
		}
		body, err = json.Marshal(reply)
		if err != nil {
			return nil, err
		}
	}
	res.Body = io.NopCloser(bytes.NewReader(body))
	return res, nil
}

// wholeSeconds is the first of written that is a positive number, or else 0, which stands for unknown.
func wholeSeconds(written ...json.RawMessage) json.RawMessage {
	for _, text := range written {
		if seconds, err := strconv.ParseFloat(strings.Trim(string(text), `" `), 64); err == nil && seconds > 0 {
			return strconv.AppendInt(nil, int64(min(math.Ceil(seconds), math.MaxInt32)), 10)
		}
	}
	return json.RawMessage("0")
}
