package workloads

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
)

// The shape of the model. A layer takes 13 MiB.
const modelWidth, modelHidden, modelHeads, modelWords = 512, 1536, 8, 1024

type tensor struct {
	name  string
	shape []uint64
}

func (t tensor) bytes() uint64 {
	bytes := uint64(4)
	for _, side := range t.shape {
		bytes *= side
	}
	return bytes
}

// modelTensors are in the order in which llama.cpp's converter writes a Llama's.
func modelTensors(layers int) []tensor {
	norm, square, words := []uint64{modelWidth}, []uint64{modelWidth, modelWidth}, []uint64{modelWidth, modelWords}
	up, down := []uint64{modelWidth, modelHidden}, []uint64{modelHidden, modelWidth}
	all := []tensor{{"token_embd", words}}
	for layer := range layers {
		for _, t := range []tensor{
			{"attn_norm", norm}, {"ffn_down", down}, {"ffn_gate", up}, {"ffn_up", up}, {"ffn_norm", norm},
			{"attn_k", square}, {"attn_output", square}, {"attn_q", square}, {"attn_v", square},
		} {
			all = append(all, tensor{fmt.Sprintf("blk.%d.%s", layer, t.name), t.shape})
		}
	}
	return append(all, tensor{"output_norm", norm}, tensor{"output", words})
}

// modelHeader is in version 3 of GGUF.
func modelHeader(layers int, tensors []tensor) []byte {
	const uint32Type, float32Type, stringType, alignment = 4, 6, 8, 32
	le := binary.LittleEndian
	text := func(to []byte, s string) []byte { return append(le.AppendUint64(to, uint64(len(s))), s...) }
	numbers := []struct {
		key         string
		kind, value uint32
	}{
		{"context_length", uint32Type, 512}, {"embedding_length", uint32Type, modelWidth}, {"block_count", uint32Type, uint32(layers)},
		{"feed_forward_length", uint32Type, modelHidden}, {"attention.head_count", uint32Type, modelHeads}, {"vocab_size", uint32Type, modelWords},
		{"attention.layer_norm_rms_epsilon", float32Type, math.Float32bits(1e-5)},
	}
	texts := [][2]string{{"general.architecture", "llama"}, {"tokenizer.ggml.model", "none"}}

	header := le.AppendUint64(le.AppendUint64(le.AppendUint32([]byte("GGUF"), 3), uint64(len(tensors))), uint64(len(numbers)+len(texts)))
	for _, t := range texts {
		header = text(le.AppendUint32(text(header, t[0]), stringType), t[1])
	}
	for _, n := range numbers {
		header = le.AppendUint32(le.AppendUint32(text(header, "llama."+n.key), n.kind), n.value)
	}
	offset := uint64(0)
	for _, t := range tensors {
		header = le.AppendUint32(text(header, t.name+".weight"), uint32(len(t.shape)))
		for _, side := range t.shape {
			header = le.AppendUint64(header, side)
		}
		header, offset = le.AppendUint64(le.AppendUint32(header, 0), offset), offset+t.bytes() // The type 0 is float32.
	}
	return append(header, make([]byte, -len(header)&(alignment-1))...)
}

// writeModel makes a Llama of random weights, and returns its size.
func writeModel(path string, layers int) (int64, error) {
	f, err := os.Create(path)
	if err != nil {
		return 0, err
	}
	tensors, random := modelTensors(layers), rand.New(rand.NewPCG(1, 1))
	size, err := f.Write(modelHeader(layers, tensors))
	for _, t := range tensors {
		weights := make([]float32, t.bytes()/4)
		for i := range weights {
			weights[i] = (random.Float32() - 0.5) / 16
		}
		size, err = size+4*len(weights), errors.Join(err, binary.Write(f, binary.LittleEndian, weights))
	}
	return int64(size), errors.Join(err, f.Close())
}
