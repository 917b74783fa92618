package apptree_test

import (
	"errors"
	"fmt"
	"log"

	"coppice/apptree"
)

// A crash climbs the tree only through critical members.
func Example() {
	def, err := apptree.Parse("shop.toml", []byte(`
		app.shop = { members = ["db", "web", "mailer"], critical = ["db", "web"] }
		process.web.command = "web"
		process.mailer.command = "mailer"
		process.db.command = "db"`))
	if err != nil {
		log.Fatal(err)
	}
	for _, name := range def.StartOrder() {
		fmt.Println("a crash of", name, "restarts", def.Node(name).CrashRoot().Name)
	}
	// Output:
	// a crash of db restarts shop
	// a crash of web restarts shop
	// a crash of mailer restarts mailer
}

func ExampleErrors() {
	_, err := apptree.Parse("web.toml", []byte("[process.web]\ncomand = 'web'\nstop_timeout = '0s'"))
	var faults apptree.Errors
	if errors.As(err, &faults) {
		for _, fault := range faults {
			fmt.Println(fault.Line, fault.Message)
		}
	}
	// Output:
	// 2 process.web: unknown key "comand"; did you mean "command"?
	// 3 process.web.stop_timeout: 0s is out of range; use 1ms to 1y
}
