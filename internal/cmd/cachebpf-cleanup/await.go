package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"
)

const (
	accountDir   = "/var/run/secrets/kubernetes.io/serviceaccount/"
	pollInterval = 2 * time.Second
)

// await makes its one request by hand, since client-go would double the image.
// It rides out failures: the Job's deadline ends it.
func await(ctx context.Context, daemonSet string) error {
	authority, authorityErr := os.ReadFile(accountDir + "ca.crt")
	namespace, namespaceErr := os.ReadFile(accountDir + "namespace")
	token, tokenErr := os.ReadFile(accountDir + "token")
	if err := errors.Join(authorityErr, namespaceErr, tokenErr); err != nil {
		return fmt.Errorf("this runs in a pod with a service account: %w", err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}, Timeout: time.Minute}
	address := url.URL{
		Scheme: "https", Host: net.JoinHostPort(os.Getenv("KUBERNETES_SERVICE_HOST"), os.Getenv("KUBERNETES_SERVICE_PORT")),
		Path: "/apis/apps/v1/namespaces/" + string(namespace) + "/daemonsets/" + daemonSet,
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+string(token))

	for last := ""; ; {
		err := checkReady(client, request)
		if err == nil {
			return nil
		}
		if err.Error() != last {
			last = err.Error()
			log.Printf("waiting for the DaemonSet %s: %v", daemonSet, err)
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(pollInterval):
		}
	}
}

func checkReady(client *http.Client, request *http.Request) error {
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	var set struct {
		Status struct{ ObservedGeneration, DesiredNumberScheduled, NumberReady int }
	}
	switch err := json.NewDecoder(response.Body).Decode(&set); {
	case err != nil:
		return err
	case set.Status.ObservedGeneration == 0:
		return errors.New("its controller has not seen it")
	case set.Status.NumberReady < set.Status.DesiredNumberScheduled:
		return fmt.Errorf("%d of %d nodes are done", set.Status.NumberReady, set.Status.DesiredNumberScheduled)
	}
	return nil
}
