// Package flood tests rule 9 of docs/architecture.md on the built binary: strangers cannot grow
// the store or memory without bound, or flood the provider. It reads /proc, and so needs Linux.
package flood
