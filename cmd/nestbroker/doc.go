// Command nestbroker shares a few PostgreSQL sessions among the processes of one Linux
// host, by lending them the sockets themselves. Run it with -h, or see docs/broker.md.
package main
