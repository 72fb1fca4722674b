/** Tests reading and writing ONNX files: lossless round trips, errors for invalid files, and external data. */

import { mkdirSync, readFileSync, renameSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import protobuf from 'protobufjs';
import { describe, expect, test } from 'vitest';
import { quantize } from '../../../src/index.js';
import { Tensor } from '../../../src/ir/graph/tensor.js';
import { decodeModel, encodeModel } from '../../../src/ir/onnx/codec.js';
import { readModel } from '../../../src/ir/onnx/read.js';
import { encodeGraph, encodeWithExternalData } from '../../../src/ir/onnx/write.js';
import { model, Net } from '../../support/build.js';
import { hasSymlinks } from '../../support/platform.js';
import { FASHION, fixture, graphOf, PRECISIONS, quantized, run, samples, scratch, sqnr } from '../../support/run.js';

/**
 * Lists every field of a message at every depth, read with no schema, in an order that does not depend on the writer.
 */
function fields(bytes, path = '') {
  const reader = protobuf.Reader.create(Buffer.from(bytes));
  const entries = [];
  try {
    while (reader.pos < reader.len) {
      const tag = reader.uint32();
      const start = reader.pos;
      if (tag < 8) throw new Error('not a message');
      if (tag % 8 === 2) entries.push(`${path}/${tag}`, ...fields(reader.bytes(), `${path}/${tag}`));
      else
        entries.push(
          `${path}/${tag}=${Buffer.from(bytes.subarray(start, reader.skipType(tag % 8).pos)).toString('hex')}`,
        );
    }
  } catch {
    return [`${path}=${Buffer.from(bytes).toString('hex')}`];
  }
  return entries.sort();
}

describe('reading and writing', () => {
  test.each([fixture('formats', 'recent.onnx'), FASHION])('loses nothing of %s', (path) => {
    const before = readFileSync(path);
    const after = encodeGraph(graphOf(path));
    expect(after.length).toBe(before.length);
    expect(fields(after)).toEqual(fields(before));
  });

  test.each(PRECISIONS)(
    'quantizing inlines functions, and keeps the fields of a newer schema, under %s',
    async (precision) => {
      const texts = (bytes) =>
        Buffer.from(bytes)
          .toString('latin1')
          .match(/kept [a-z]{3}/g)
          .sort();
      const source = readFileSync(fixture('formats', 'recent.onnx'));
      const result = await quantized(source, { precision });
      expect(texts(result.model)).toEqual(texts(source).filter((text) => text !== 'kept ove'));
      expect(result.sqnr).toBeGreaterThan(28);
    },
  );

  test('a chain deeper than the call stack', () => {
    const deep = model((net, x) => Array.from({ length: 20_000 }).reduce((y) => net.op('Relu', y), x));
    const reversed = decodeModel(deep);
    reversed.graph.node.reverse();
    expect(graphOf(encodeModel(reversed)).nodes()[0].input.name).toBe('x');
  });
});

describe('invalid models', () => {
  const good = model((net, x) => net.block(x));
  const edited = (change) => {
    const proto = decodeModel(good);
    change(proto.graph);
    return encodeModel(proto);
  };

  test.each([
    ['empty.onnx', '', /is empty/],
    ['cut.onnx', good.subarray(0, good.length >> 1), /truncated/],
    ['lfs.onnx', 'version https://git-lfs.github.com/spec/v1\noid sha256:0', /git lfs pull/],
    ['model.bin', '\x10\0\0\0\0\0\0\0{"w":{}}', /weights alone/],
    ['model.pt', 'PK\x03\x04....', /torch\.onnx\.export/],
    ['renamed.onnx', '\x1c\0\0\0TFL3', /TensorFlow Lite/],
    ['cycle.onnx', edited((graph) => graph.node[0].input.splice(0, 1, graph.node[1].output[0])), /cycle through node/],
    ['dangling.onnx', edited((graph) => graph.node[0].input.splice(0, 1, 'ghost')), /"ghost", which nothing produces/],
    ['short.onnx', edited((graph) => graph.initializer[0].dims.push(2 ** 30)), /is declared float32.* but has 9216/],
    ['negative.onnx', edited((graph) => graph.initializer[0].dims.push(-1)), /impossible shape/],
  ])('%s', (name, bytes, message) => {
    const path = join(scratch(), name);
    writeFileSync(path, bytes);
    expect(() => readModel(path)).toThrow(message);
    expect(() => readModel(path)).toThrow(name);
  });

  test('a file over 2 GiB, before reading it', () => {
    const path = join(scratch(), 'huge.onnx');
    writeFileSync(path, good);
    truncateSync(path, 2 ** 31 + 1);
    expect(() => readModel(path)).toThrow(/limit of 2 GiB/);
  });

  test('a model that is quantized, has no layers, or is FP64', async () => {
    const attempt = (bytes, precision = 'int8') => quantize(bytes, { calib: samples(bytes, 1), precision });
    await expect(attempt((await attempt(good, 'weights')).model)).rejects.toThrow(
      /already quantized \(Kenosis wrote it/,
    );
    await expect(attempt((await attempt(good)).model)).rejects.toMatchObject({ code: 'already-quantized' });
    await expect(attempt(model((net, x) => net.op('Relu', x)))).rejects.toMatchObject({ code: 'nothing-to-quantize' });
    const net = new Net();
    const weight = net.graph.constant(Tensor.from('float64', Array(16).fill(1), [1, 16, 1, 1]));
    const double = net.finish(net.op('Cast', net.op('Conv', [net.op('Cast', net.x, { to: 11 }), weight]), { to: 1 }));
    await expect(attempt(double)).rejects.toThrow(/float64\. Export it in float32/);
  });
});

describe('external data', () => {
  const source = model((net, x) => net.conv(net.block(x)));

  function save(folder, location, dataPath = join(folder, location)) {
    const { model: bytes, data } = encodeWithExternalData(graphOf(source), location);
    mkdirSync(folder, { recursive: true });
    writeFileSync(dataPath, Buffer.concat([...data]));
    writeFileSync(join(folder, 'model.onnx'), bytes);
    return join(folder, 'model.onnx');
  }

  test('is read and written', async () => {
    const folder = scratch();
    const feeds = samples(source, 16);
    const output = join(folder, 'out.onnx');
    await quantize(save(join(folder, 'in'), 'weights.bin'), { calib: feeds, output, externalData: true });
    expect(readModel(output).paths).toHaveLength(2);
    expect(sqnr(await run(source, feeds), await run(output, feeds))).toBeGreaterThan(28);
  });

  test('is never overwritten', async () => {
    const folder = scratch();
    const attempt = quantize(save(folder, 'out.onnx.data'), {
      calib: samples(source, 1),
      output: join(folder, 'out.onnx'),
    });
    await expect(attempt).rejects.toThrow(/is the source model or its data/);
  });

  test.runIf(hasSymlinks)('may not lie outside the folder', () => {
    const folder = scratch();
    const outside = join(folder, 'outside.bin');
    expect(() => readModel(save(join(folder, 'a'), '../outside.bin'))).toThrow(/outside the model's folder/);
    expect(() => readModel(save(join(folder, 'b'), outside, outside))).toThrow(/outside the model's folder/);
    const linked = save(join(folder, 'c'), 'link.bin', outside);
    symlinkSync(outside, join(folder, 'c', 'link.bin'));
    expect(() => readModel(linked)).toThrow(/outside the model's folder/);
  });

  test.runIf(hasSymlinks)("follows a Hugging Face cache's links", () => {
    const folder = scratch();
    const blobs = join(folder, 'blobs');
    const snapshot = join(folder, 'snapshots', 'main');
    renameSync(save(blobs, 'model.onnx.data', join(blobs, 'bbb')), join(blobs, 'aaa'));
    mkdirSync(snapshot, { recursive: true });
    symlinkSync('../../blobs/aaa', join(snapshot, 'model.onnx'));
    symlinkSync('../../blobs/bbb', join(snapshot, 'model.onnx.data'));
    expect(fields(encodeGraph(graphOf(join(snapshot, 'model.onnx'))))).toEqual(fields(source));
  });

  test('that is cut short or missing is named', () => {
    const folder = scratch();
    const path = save(folder, 'weights.bin');
    truncateSync(join(folder, 'weights.bin'), 100);
    expect(() => readModel(path)).toThrow(/past the end of .*weights\.bin/);
    expect(() => readModel(readFileSync(path))).toThrow(/Pass the model's path/);
  });
});
