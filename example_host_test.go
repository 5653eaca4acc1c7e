package cachebpf_test

import (
	"fmt"
	"log"
	"time"

	"github.com/cachebpf/cachebpf"
)

// Give a service the policy auto, and read its counters.
func ExampleAttach() {
	if err := cachebpf.Attach("db.service", cachebpf.Options{}); err != nil {
		log.Fatal(err)
	}
	status, err := cachebpf.StatusOf("db.service")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(status.Name, "has", status.Policy, "and is", status.State)
	// Prints: db.service has auto and is active
}

// Cap a service's cache, and keep its write-ahead log out of it.
func ExampleAttach_controls() {
	err := cachebpf.Attach("db.service", cachebpf.Options{MaxCache: "50%", MaxIdle: time.Hour, Drop: []string{"*.wal"}})
	if err != nil {
		log.Fatal(err)
	}
	all, err := cachebpf.List()
	if err != nil {
		log.Fatal(err)
	}
	for _, status := range all {
		fmt.Println(status.Name, status.Controls)
	}
	// Prints: db.service map[drop:*.wal max-cache:50% max-idle:1h0m0s]
}

func ExampleDetach() {
	if err := cachebpf.Detach("db.service"); err != nil {
		log.Fatal(err)
	}
	_, err := cachebpf.StatusOf("db.service")
	fmt.Println(err)
	// Prints: no policy is attached to db.service
}
