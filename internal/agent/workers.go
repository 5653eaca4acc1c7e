package agent

import "time"

// workerPatience is how long a worker waits for another job.
const workerPatience = time.Second

// run does a job at once, on the goroutine of an earlier one if that is waiting.
// A new goroutine has to grow its stack, which takes a tenth as long as a small round does.
func (a *agent) run(job func()) {
	select {
	case a.idleWorkers <- job:
	default:
		go a.work(job)
	}
}

func (a *agent) work(job func()) {
	for patience := time.NewTimer(workerPatience); ; {
		job()
		patience.Reset(workerPatience)
		select {
		case job = <-a.idleWorkers:
		case <-patience.C:
			return
		case <-a.exiting:
			return
		}
	}
}
