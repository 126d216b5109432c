//go:build linux

package broker

import (
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/nestpool/nestpool"
	"github.com/nestpool/nestpool/internal/servers"
	"github.com/nestpool/nestpool/nestpgx"
	"github.com/nestpool/nestpool/nestsql"
)

func TestAWrongPasswordGetsNoSession(t *testing.T) {
	forEachKind(t, oneSession, func(t *testing.T, s *site) {
		right := s.client()
		right.do("select 1")
		for _, wrong := range []string{":" + servers.Password + "x", ""} {
			assert.Contains(t, s.clientOf(strings.Replace(s.dsn, ":"+servers.Password, wrong, 1)).try("select 1"), "password authentication failed")
		}
		assert.Contains(t, s.clientOf(strings.Replace(s.dsn, s.db.Name, "absent", 1)).try("select 1"), `database "absent" does not exist`)
		right.do("select 1")
	})
}

func TestAnotherUserIsRefused(t *testing.T) {
	s := newSite(t, "nestpgx")
	socket, err := os.Stat(s.Socket)
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o600), socket.Mode().Perm())
	if os.Geteuid() != 0 {
		t.Skip("only root can start a process as another user")
	}
	dir := filepath.Dir(s.Socket)
	program, err := os.ReadFile(os.Args[0])
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(filepath.Join(dir, "client"), program, 0o755))
	require.NoError(t, os.Chmod(dir, 0o755))
	require.NoError(t, os.Chmod(s.Socket, 0o666))
	cmd := exec.Command(filepath.Join(dir, "client"))
	cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 12345, Gid: 12345}}
	assert.Contains(t, s.start(cmd, s.dsn).try("select 1"), "serves only user 0, and the client runs as 12345")
}

func TestWhatTheBrokerCannotHonourIsAnErrorAtStart(t *testing.T) {
	s := newSite(t, "")
	addr := s.db.Server.Addr()
	for dsn, want := range map[string]string{
		strings.Replace(s.dsn, addr, "127.0.0.1:1", 1):                  "serves " + addr + ", but the connection string names 127.0.0.1:1",
		strings.Replace(s.dsn, "127.0.0.1", "127.0.0.2", 1):             "serves " + addr,
		strings.Replace(s.dsn, addr, addr+",127.0.0.1:1", 1):            "more than one host",
		strings.Replace(s.dsn, "sslmode=disable", "sslmode=require", 1): "sslmode requires TLS",
		s.dsn + "&channel_binding=require":                              "channel_binding",
		s.dsn + "&pool_broker_level=-1":                                 "pool_broker_level",
		s.db.DSN + "&pool_broker_level=1":                               "beside pool_broker",
		s.db.DSN + "&pool_broker=":                                      "path of the broker's socket",
		s.dsn + strings.Repeat("x", 200):                                "the limit is 107",
		"host=127.0.0.1 pool_broker= password=" + servers.Password:      "path of the broker's socket",
	} {
		for _, kind := range kinds[:2] {
			_, err := open(kind, dsn)
			if assert.ErrorContains(t, err, want, kind) {
				assert.NotContains(t, err.Error(), servers.Password)
			}
		}
	}
	for parameter, want := range map[string]string{
		"pool_min_conns=1": "no minimum", "pool_min_idle_conns=1": "no minimum", "pool_reserved_dbnames=r1": "pool_reserved_dbnames",
	} {
		_, err := nestpgx.New(t.Context(), s.dsn+"&"+parameter)
		assert.ErrorContains(t, err, want)
	}
	_, err := nestsql.Open("pgx", s.dsn, nestpool.Options{MinIdle: 1})
	assert.ErrorContains(t, err, "no minimum")
	_, err = nestsql.Open("postgres", s.dsn, nestpool.Options{})
	assert.ErrorContains(t, err, `needs the "pgx" driver`)
	config, err := pgxpool.ParseConfig(s.dsn)
	require.NoError(t, err)
	assert.ErrorContains(t, nestpgx.Guard(config, nestpool.Options{}), "cannot use pool_broker")
}

func TestUsualConnectionStringsWork(t *testing.T) {
	forEachKind(t, oneSession, func(_ *testing.T, s *site) {
		s.clientOf(strings.Replace(s.dsn, "sslmode=disable", "sslmode=prefer", 1)).do("select 1")
		s.clientOf(strings.Replace(s.dsn, "127.0.0.1", "localhost", 1)).do("select 1")
		s.client("max_protocol_version=latest").do("select 1")
	})
	newSite(t, "nestpgx").client("pool_max_conns=3").do("nest 4 3 1")
}

// A raw client speaks version 1 of the protocol, and shares no code with the broker.
type raw struct {
	t *testing.T
	*net.UnixConn
}

func (s *site) raw() raw {
	s.t.Helper()
	conn, err := net.DialUnix("unixpacket", nil, &net.UnixAddr{Name: s.Socket})
	require.NoError(s.t, err)
	require.NoError(s.t, conn.SetDeadline(time.Now().Add(patience)))
	s.t.Cleanup(func() { _ = conn.Close() })
	return raw{s.t, conn}
}

func (r raw) send(packet string, files ...int) {
	r.t.Helper()
	var rights []byte
	if len(files) > 0 {
		rights = syscall.UnixRights(files...)
	}
	_, _, err := r.WriteMsgUnix([]byte(packet), rights, nil)
	require.NoError(r.t, err)
}

func (r raw) receive() (packet string, file *os.File) {
	r.t.Helper()
	data, rights := make([]byte, 1<<16), make([]byte, 64)
	n, rightsSize, _, _, err := r.ReadMsgUnix(data, rights)
	require.NoError(r.t, err)
	if messages, _ := syscall.ParseSocketControlMessage(rights[:rightsSize]); len(messages) > 0 {
		files, err := syscall.ParseUnixRights(&messages[0])
		require.NoError(r.t, err)
		file = os.NewFile(uintptr(files[0]), "received")
		r.t.Cleanup(func() { _ = file.Close() })
	}
	return string(data[:n]), file
}

const noNumber = "\x00\x00\x00\x00\x00\x00\x00\x00"

func (s *site) rawGet() string {
	parameters := "user\x00postgres\x00database\x00" + s.db.Name + "\x00\x00"
	return "G\x01" + noNumber + string([]byte{0, byte(len(servers.Password)), 0, byte(len(parameters))}) + servers.Password + parameters
}

// This test stands for the released clients, so it must never change.
func TestAClientOfVersion1IsServed(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "1", "-grace", "1m")
	r := s.raw()
	hello, page := r.receive()
	assert.Equal(t, "48010000000000989680", hex.EncodeToString([]byte(hello[:10])), "a slice of 10 ms")
	assert.Equal(t, s.db.Server.Addr(), hello[14:14+hello[11]])
	phase := func(set byte) byte {
		word := []byte{set}
		if set > 0 {
			_, err := page.WriteAt(word, 0)
			require.NoError(t, err)
		}
		_, err := page.ReadAt(word, 0)
		require.NoError(t, err)
		return word[0] & 3
	}

	r.send(s.rawGet())
	loan, session := r.receive()
	assert.Equal(t, "L\x01R\x00\x00\x00\x08\x00\x00\x00\x00Z\x00\x00\x00\x05I", loan[:2]+loan[14:23]+loan[len(loan)-6:])
	const busy, idle, taken = 1, 2, 3
	phase(busy)
	_, err := session.WriteString("Q\x00\x00\x00\x05\x00")
	require.NoError(t, err)
	reply := make([]byte, 11)
	_, err = io.ReadFull(session, reply)
	require.NoError(t, err)
	assert.Equal(t, "I\x00\x00\x00\x04Z\x00\x00\x00\x05I", string(reply))
	phase(idle)

	next := s.client("application_name=").send("select 1")
	notice, _ := r.receive()
	assert.Equal(t, "N\x01"+noNumber+"\x00\x00\x00\x00", notice)
	assert.EqualValues(t, taken, phase(0))
	require.NoError(t, session.Close())
	r.send("R\x01" + noNumber + "\x00\x00\x00\x00")
	assert.Equal(t, "1", next.answer())
	r.send("C\x01" + noNumber + "\x00\x00\x00\x08" + noNumber)
	cancelled, _ := r.receive()
	assert.Equal(t, "K\x01"+noNumber+"\x00\x00\x00\x00", cancelled)
}

func TestABadMessageCostsOnlyItsSenderItsConnection(t *testing.T) {
	s := newSite(t, "nestpgx", "-sessions", "2")
	bystander := s.client()
	bystander.do("begin", "insert into items values ('a')")
	descriptors := func() int {
		open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.PID()))
		require.NoError(t, err)
		return len(open)
	}
	before, get := descriptors(), s.rawGet()
	for name, c := range map[string]struct {
		packet string
		files  []int
	}{
		"empty":                {},
		"noise":                {packet: "GET / HTTP/1.1\r\n\r\n"},
		"unfinished":           {packet: get[:len(get)-3]},
		"oversized":            {packet: get + strings.Repeat("x", 100_000)},
		"of a later version":   {packet: "G\x02" + get[2:]},
		"of an unknown kind":   {packet: "?" + get[1:]},
		"with bad parameters":  {packet: get[:len(get)-1] + "x"},
		"out of turn":          {packet: "R\x01" + noNumber + "\x00\x00\x00\x00"},
		"with a descriptor":    {packet: get, files: []int{0}},
		"with many":            {packet: get, files: []int{0, 1, 2, 0, 1, 2}},
		"with nothing but one": {files: []int{0}},
	} {
		r := s.raw()
		r.receive()
		r.send(c.packet, c.files...)
		refusal, _ := r.receive()
		assert.Equal(t, "X", refusal[:1], name)
		_, err := r.Read(make([]byte, 1))
		assert.ErrorIs(t, err, io.EOF, name)
	}

	greedy := s.raw()
	greedy.receive()
	greedy.send(get)
	_, copied := greedy.receive()
	greedy.send(get)
	_, err := io.Copy(io.Discard, copied)
	assert.NoError(t, err, "its copy of the socket is dead")

	silent, deaf := s.raw(), s.raw()
	for err = nil; err == nil; {
		_, err = deaf.Write([]byte("S\x01" + noNumber + "\x00\x00\x00\x00"))
	}
	assert.NotErrorIs(t, err, os.ErrDeadlineExceeded)
	bystander.do("commit")
	require.NoError(t, silent.Close())
	eventually(t, "no descriptor has leaked", func() bool { return descriptors() <= before })
}
