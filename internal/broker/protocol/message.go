// Package protocol is what a broker and its clients say to each other: packets on a Unix
// socket, and one word of shared memory. Both are kept, so that a later broker serves
// every released client.
package protocol

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Version is in every message. A later broker greets in this one, and then answers each
// client in its own.
const Version = 1

// A Kind is the first byte of a message.
type Kind byte

// What a client sends. It must give back each loan before it asks for the next, and
// withdraws a request by closing the connection.
const (
	Get     Kind = 'G' // Number is the level, Text the password, and Data the startup parameters
	Return  Kind = 'R' // its copy of the socket is closed, and the session is at rest
	Destroy Kind = 'D' // its copy is closed, and the session is in any state
	Cancel  Kind = 'C' // Data is the process id and key from the greeting
	Inquire Kind = 'S' // asks for Status
)

// What a broker sends.
const (
	Hello     Kind = 'H' // Number is the slice in nanoseconds, and Text the server's address; with the Word's file
	Refusal   Kind = 'X' // Number is a Reason, and Text explains it
	Loan      Kind = 'L' // Data is the server's greeting; with the socket
	Failure   Kind = 'E' // Data is the server's ErrorResponse
	Notice    Kind = 'N' // the Word has changed
	Cancelled Kind = 'K' // answers Cancel
	Status    Kind = 'T' // with a file of JSON
)

// The reasons for a Refusal.
const (
	Other = iota
	TooDeep
)

// MaxLevels bounds the levels of a broker.
const MaxLevels = 16

// A Message is one packet: the kind, the version, Number in 8 bytes, the lengths of Text and
// Data in 2 each, and then those two. Numbers are big-endian.
type Message struct {
	Kind   Kind
	Number uint64
	Text   string
	Data   []byte
}

const (
	headerSize = 14

	// MaxSize has room for PostgreSQL's largest startup packet and a long token as the password.
	MaxSize = 32 << 10
)

// ErrMalformed is the error for a packet that is no message, or that comes out of turn.
var ErrMalformed = errors.New("malformed message")

// Encode fails only for a message that is too large.
func (m Message) Encode() ([]byte, error) {
	size := headerSize + len(m.Text) + len(m.Data)
	if size > MaxSize {
		return nil, fmt.Errorf("a message of %d bytes is above the limit of %d", size, MaxSize)
	}
	packet := append(make([]byte, 0, size), byte(m.Kind), Version)
	packet = binary.BigEndian.AppendUint64(packet, m.Number)
	packet = binary.BigEndian.AppendUint16(packet, uint16(len(m.Text)))
	packet = binary.BigEndian.AppendUint16(packet, uint16(len(m.Data)))
	return append(append(packet, m.Text...), m.Data...), nil
}

// Parse keeps no reference to packet, and quotes nothing of it that could be a password.
func Parse(packet []byte) (Message, error) {
	if len(packet) < headerSize || len(packet) > MaxSize {
		return Message{}, fmt.Errorf("%w: its size is out of range", ErrMalformed)
	}
	if packet[1] != Version {
		return Message{}, fmt.Errorf("%w: it has protocol version %d, and this side speaks %d", ErrMalformed, packet[1], Version)
	}
	m, body := Message{Kind: Kind(packet[0]), Number: binary.BigEndian.Uint64(packet[2:])}, packet[headerSize:]
	text, data := int(binary.BigEndian.Uint16(packet[10:])), int(binary.BigEndian.Uint16(packet[12:]))
	// A later broker may say more in its Hello.
	if len(body) < text+data || len(body) > text+data && m.Kind != Hello {
		return Message{}, fmt.Errorf("%w: its lengths do not add up", ErrMalformed)
	}
	m.Text, m.Data = string(body[:text]), append([]byte(nil), body[text:text+data]...)
	return m, nil
}
