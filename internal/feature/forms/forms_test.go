package forms

import (
	"net/url"
	"testing"
)

func TestVersion1FormOpens(t *testing.T) {
	const stored = `{"v":1,"ticket":"0.T","address":"L3NhdmU/6Q==","type":"text/plain","referer":"r"}` + "\na=b\nc"
	form := decode([]byte(stored))
	if form == nil || form.Address != "/save?\xe9" || string(form.Body) != "a=b\nc" || string(form.encode()) != stored {
		t.Errorf("decoded %+v", form)
	}
}

func FuzzTexts(f *testing.F) {
	f.Add("application/x-www-form-urlencoded", "a=%E9%&password=x")
	f.Add("multipart/form-data; boundary=b", "--b\r\nContent-Disposition: form-data; name=a\r\n\r\nv\r\n--b--")
	f.Fuzz(func(t *testing.T, contentType, body string) {
		for _, text := range (Form{ContentType: contentType, Body: []byte(body)}).Texts() {
			if secretName.MatchString(text.Name) {
				t.Errorf("%q is shown", text.Name)
			}
		}
	})
}

func TestVersion1FormWithItsAppOpens(t *testing.T) {
	const stored = `{"v":1,"ticket":"0.T","address":"L3NhdmU=","type":"t","app":"https://a.example","room":"16384-7","sent_as":"0.S"}` + "\na=b"
	form := decode([]byte(stored))
	if form == nil || form.App != "https://a.example" || form.Room != "16384-7" || form.SentAs != "0.S" || string(form.encode()) != stored {
		t.Errorf("decoded %+v", form)
	}
}

func TestFormThatNamesNoAppIsKnownByItsAddresses(t *testing.T) {
	shelf := Shelf{App: &url.URL{Scheme: "https", Host: "a.example", Path: "/wiki"}}
	for _, c := range []struct {
		address, referer string
		owned            bool
	}{
		{"/wiki/save", "https://a.example/wiki/edit", true},
		{"/wiki/save", "https://a.example/", true},
		{"/wiki/save", "", true},
		{"/wiki/save", "https://b.example/wiki/edit", false},
		{"/shop/save", "https://a.example/shop/edit", false},
	} {
		if got := shelf.owns(&Form{Address: c.address, Referer: c.referer}); got != c.owned {
			t.Errorf("%+v: owned is %t", c, got)
		}
	}
}
