# SPDX-License-Identifier: GPL-2.0

obj-y := access.o adopt.o call.o cap.o domain.o events.o evict.o frames.o history.o kfuncs.o \
	 lists.o memory.o ops.o readahead.o registry.o reuse.o review.o sample.o stat.o sweep.o
