package main

func Example() {
	main()
	// Output:
	// tea: <nil>
	// cup: sold out
	// orders: tea
	// audit: tea,cup
}
