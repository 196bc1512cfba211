// The app of every service in graph.yaml. The sidecar posts the inputs, and the reply is the new value.
package main

import (
	"encoding/json"
	"errors"
	"log"
	"net/http"
	"os"
)

// Inputs has a field for each topic. A call fills those that its service subscribes to.
type Inputs struct {
	Order    struct{ Price, Quantity *float64 }
	Subtotal float64
	Shipping float64
}

// An Update computes a service's value. A nil value makes its topic absent.
type Update func(Inputs) (any, error)

// By the name of the service.
var updates = map[string]Update{"subtotal": subtotal, "shipping": shipping, "total": total}

func subtotal(in Inputs) (any, error) {
	if in.Order.Price == nil || in.Order.Quantity == nil {
		return nil, errors.New("the order needs a price and a quantity")
	}
	return *in.Order.Price * *in.Order.Quantity, nil
}

func shipping(in Inputs) (any, error) {
	if in.Order.Quantity == nil {
		return nil, errors.New("the order needs a quantity")
	}
	return 3 + *in.Order.Quantity*2, nil
}

func total(in Inputs) (any, error) {
	return in.Subtotal + in.Shipping, nil
}

// ServeHTTP answers an error with 422, since the same inputs would fail again. A 5xx would have the call repeated.
func (update Update) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var call struct{ Inputs Inputs }
	var value any
	err := json.NewDecoder(r.Body).Decode(&call)
	if err == nil {
		value, err = update(call.Inputs)
	}
	if err == nil && value != nil {
		err = json.NewEncoder(w).Encode(value)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusUnprocessableEntity)
	} else if value == nil {
		w.WriteHeader(http.StatusNoContent)
	}
}

func main() {
	topic := os.Getenv("QPROP_TOPIC")
	update, found := updates[topic]
	if !found {
		log.Fatalf("main.go has no function for %s: add one to updates", topic)
	}
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), update))
}
