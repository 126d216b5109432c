package secret

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestEchoesOfAPasswordAreMasked(t *testing.T) {
	for _, tc := range []struct{ connString, message, want string }{
		{` postgres://u:sesame@h/db?a=b`, `parameter "postgres://u:sesame@h/db?a"`, `parameter "postgres://u:xxxxx@h/db?a"`},
		{`"postgres://u:123456@h/db?a=b"`, `parameter ""postgres://u:123"`, `parameter ""postgres://u:xxxxx"`},
		{"user= password=sesame", `role "password=sesame" is unknown`, `role "password=xxxxx" is unknown`},
		{"user= password='open sesame' port=1", `missing "=" after "sesame'"`, `missing "=" after "xxxxx'"`},
		{"Password = open Sesame port=1", `missing "=" after "sesame"`, `missing "=" after "xxxxx"`},
		{`sslpassword=open se"same port=1`, `after "se\"same"`, `after "xxxxx"`},
		{"postgres://u:sesame/x@h/db", `invalid port ":sesame" after host`, `invalid port ":xxxxx" after host`},
		{"postgres://u:12/se%73ame@h/db", `database "sesame@h/db"`, `database "xxxxx@h/db"`},
		{"postgres://u:open@sesame@h/db", `lookup sesame@h: no such host`, `lookup xxxxx@h: no such host`},
		{"postgres://u:open%sesame@h/db", `invalid URL escape "%se"`, `invalid URL escape "xxxxx"`},
		{"postgres://u:sesame/db", `invalid port ":sesame"`, `invalid port ":xxxxx"`},
		{"postgres://h/db?password=open&sesame&a=b", `no separator in "sesame"`, `no separator in "xxxxx"`},
		{"postgres://u:sesame@h/db\r\n", `parse "postgres://u:sesame@h/db\r\n"`, `parse "postgres://u:xxxxx@h/db\r\n"`},
		{"u:open/sesame@tcp(h)", `unknown database "sesame@tcp(h)"`, `unknown database "xxxxx@tcp(h)"`},
		{"server=h;PWD=open;sesame;user id=u", `unknown key sesame`, `unknown key xxxxx`},
		{"password=s3same", `the token s3same has expired`, `the token xxxxx has expired`},
		{"", "to `user=password=sesame database=`", "to `user=password=xxxxx database=`"},
		{"", `parse "pg://u:open sesame@h/db": bad`, `parse "pg://u:xxxxx@h/db": bad`},
		{"", `parameter "pg://u:sesa"`, `parameter "pg://u:xxxxx"`},
		{"", `bad u:sesame@tcp(h)/db`, `bad u:xxxxx@tcp(h)/db`},
	} {
		assert.EqualError(t, In(tc.connString).Hide(errors.New(tc.message)), tc.want, tc.connString)
	}
}

func TestASoundStringLeavesMessagesAlone(t *testing.T) {
	err := errors.New("failed to connect to `user=postgres database=app1db`: 127.0.0.1:5432 (localhost): " +
		`password authentication failed for user "postgres"; connection refused by http://proxy:8080/token`)
	for _, word := range []string{"postgres", "password", "app1db", "5432", "1", "failed", "connect", "user"} {
		for _, format := range []string{
			"postgres://postgres:%s@localhost:5432/app1db?application_name=a@b",
			"postgres://localhost:5432/app1db?password=%s&user=a@b",
			"user=postgres password=%s dbname=app1db\n",
			"password = '%s refused' dbname=app1db",
			"postgres:%s@to@tcp(localhost:5432)/app1db",
			"Server=localhost;Pwd=%s;Database=app1db;",
		} {
			connString := fmt.Sprintf(format, word)
			assert.Same(t, err, In(connString).Hide(err), connString)
		}
	}
	assert.NoError(t, In("").Hide(nil))
}

func TestAMaskedErrorKeepsItsCauses(t *testing.T) {
	cause := &fs.PathError{Op: "open", Path: "password=sesame", Err: fs.ErrNotExist}
	err := In("sslkey= password=sesame").Hide(fmt.Errorf("key: %w", cause))
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.ErrorAs(t, err, new(*fs.PathError))
	for ; err != nil; err = errors.Unwrap(err) {
		assert.NotContains(t, fmt.Sprintf("%v %+v %#v", err, err, err), "sesame")
	}
}

func FuzzAQuotedStringNeverShowsItsPassword(f *testing.F) {
	f.Add("a b", "/#%")
	f.Add(`'"\`, "\xff@İ")
	f.Fuzz(func(t *testing.T, before, after string) {
		const core = "s3same"
		if strings.Contains(before+after, core) || strings.ContainsAny(before+after, "=") {
			t.Skip()
		}
		for _, connString := range []string{"pg://u:" + before + core + after + "@h/db", "password=" + before + core + after} {
			require.NotContains(t, In(connString).Hide(fmt.Errorf("bad: %q", connString)).Error(), core)
		}
	})
}
