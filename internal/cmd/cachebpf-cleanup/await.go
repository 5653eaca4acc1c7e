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

var errUsage = errors.New("usage: cachebpf-cleanup idle | await DAEMONSET")

// apiServer makes the one request that is needed, for which client-go would double the image.
type apiServer struct {
	client           http.Client
	namespace, token string
}

func inCluster() (*apiServer, error) {
	authority, authorityErr := os.ReadFile(accountDir + "ca.crt")
	namespace, namespaceErr := os.ReadFile(accountDir + "namespace")
	token, tokenErr := os.ReadFile(accountDir + "token")
	if err := errors.Join(authorityErr, namespaceErr, tokenErr); err != nil {
		return nil, fmt.Errorf("this runs in a pod with a service account: %w", err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(authority)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}
	return &apiServer{http.Client{Transport: transport, Timeout: time.Minute}, string(namespace), string(token)}, nil
}

// await rides out failed requests: the Job's deadline ends it.
func (s *apiServer) await(ctx context.Context, daemonSet string) error {
	for last := ""; ; {
		err := s.checkReady(ctx, daemonSet)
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

func (s *apiServer) checkReady(ctx context.Context, daemonSet string) error {
	address := url.URL{
		Scheme: "https", Host: net.JoinHostPort(os.Getenv("KUBERNETES_SERVICE_HOST"), os.Getenv("KUBERNETES_SERVICE_PORT")),
		Path: "/apis/apps/v1/namespaces/" + s.namespace + "/daemonsets/" + daemonSet,
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address.String(), nil)
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+s.token)
	response, err := s.client.Do(request)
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
