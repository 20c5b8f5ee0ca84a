// Package compare sends the same ordinary requests through each release and through the build of
// the working tree. What the app receives and what the client gets must be the same in all of
// them, apart from the list in differences_test.go.
//
// To cover another request, add it to a requests_*_test.go file. It needs no expected value: the
// releases supply that.
package compare
