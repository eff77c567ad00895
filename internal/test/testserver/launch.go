package testserver

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/davfs/davfs/internal/test/testenv"
)

// launchProgram starts a real server and waits until it answers.
func (s *Server) launchProgram() error {
	recipe, known := recipeFor(s.Kind)
	if !known {
		return fmt.Errorf("unknown kind of server %q", s.Kind)
	}
	return s.launch(recipe)
}

func (s *Server) launch(recipe recipe) error {
	if _, err := testenv.Find(recipe.program); err != nil {
		return err
	}
	for _, file := range recipe.files {
		if _, err := os.Stat(file); err != nil {
			return fmt.Errorf("%s: %w", file, testenv.ErrUnavailable)
		}
	}
	if err := s.site.pickAccount(); err != nil {
		return err
	}
	// Something else may take the port between our choosing it and the server's bind.
	var err error
	for range 3 {
		if err = s.site.pickPort(); err != nil {
			return err
		}
		s.URL = "http://" + s.site.Address() + "/"
		var cmd *exec.Cmd
		if cmd, err = recipe.prepare(s, recipe.program); err != nil {
			return err
		}
		if s.Client, err = newClient(s); err != nil {
			return err
		}
		if err = s.run(cmd); err == nil {
			if s.backend != nil {
				s.Client = s.backend.Client
			}
			return nil
		}
	}
	return fmt.Errorf("starting %s: %w\n%s", s.Kind, err, s.site.log())
}

func (s *Server) run(cmd *exec.Cmd) error {
	log, err := os.OpenFile(s.site.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	if err := s.site.handOver(s.site.Log); err != nil {
		return err
	}
	cmd.Stdout, cmd.Stderr = log, log
	process, err := testenv.Spawn(cmd)
	if err != nil {
		return err
	}
	s.stop = func() {
		// Apache has semaphores to remove; the others have nothing outside their folder.
		if len(s.site.Modules) > 0 {
			process.Signal(syscall.SIGTERM)
			process.Exited(5 * time.Second)
		}
		process.Kill()
	}
	err = testenv.Poll(func() error {
		if process.Exited(0) {
			return nil
		}
		_, err := s.Client.Do(http.MethodOptions, s.site.ReadyPath(), "")
		return err
	})
	if process.Exited(0) {
		return errors.New("it exited")
	}
	if err != nil {
		process.Kill()
	}
	return err
}
