// Package control is the optimizer's loop, with no I/O and no clock of its own. Reports and a time
// go in; a table and the reason for it come out. The service, the simulator and what-if queries all
// drive this one core.
//
// A round has four stages:
//
//   - view: the reports, and what package learn makes of them, are laid over the declared model, and what is incomplete is left out;
//   - solve: package model finds the best routing for that view;
//   - shape: sites that are silent, failing, doubted or new are held back, pins are kept, and
//     unused sites get a probe;
//   - judge: the result is proposed only if it is materially better than the table in force, or if
//     a hold, a pin or an overload calls for it.
//
// No one site can hold up a round. Its work is estimated first, and what is too dear is simplified or
// set aside. A round that fails, by an error, a panic or a lack of time, looks for the cause and tries
// again without it. Only that lack of time depends on a real clock, and only if the caller sets a limit.
package control
