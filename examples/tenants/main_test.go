package main

func Example() {
	main()
	// Output: 500 requests reached their own tenant's file, on at most 6 connections
}
