package config

// ForwardAuth serves the decision to another proxy.
type ForwardAuth struct {
	// Enabled is also set by Listen, unless it is written as false.
	Enabled bool   `toml:"enabled"`
	Listen  string `toml:"listen"`
}

// IsApart reports whether the auth route is served on a listener of its own.
func (f ForwardAuth) IsApart() bool { return f.Enabled && f.Listen != "" }

func (l *loader) checkForwardAuth(c *Config) {
	f := &c.ForwardAuth
	if f.Listen != "" && !l.isSet("forward_auth.enabled") {
		f.Enabled = true
	}
	switch {
	case f.Enabled && f.Listen == "":
		l.note("forward_auth.enabled", "serves the auth route beside the routes for browsers, and its answer holds their cookies; "+
			"set forward_auth.listen, so that only the front proxy can reach it")
	case !f.Enabled && f.Listen != "":
		l.note("forward_auth.listen", "is not used, as forward_auth.enabled is false")
	}
}
