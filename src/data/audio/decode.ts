import { statSync } from 'node:fs';
import { readRange } from '../../common/files.js';
import { allFinite } from '../../common/math.js';
import { type Chunk, detectCodec } from './codecs.js';

/** Bytes at a time. No page of an Ogg file is longer. */
const STEP = 2 ** 16;
const ID3_HEADER = 10;
/** The resampler takes no greater ratio than 128, and no real recording needs one. */
const RATES = { least: 1000, most: 192000 };

export const FFMPEG_CONVERSION_COMMAND = 'ffmpeg -i IN -ac 1 -ar 16000 OUT.wav';

/** Tags before the sound may hold whole pictures. The size of each has seven bits to a byte. */
function afterTags(path: string): number {
  for (let at = 0; ; ) {
    const header = Buffer.from(readRange(path, at, ID3_HEADER));
    if (!header.toString('latin1').startsWith('ID3')) return at;
    const footer = header[5] & 16 ? ID3_HEADER : 0;
    at += ID3_HEADER + footer + header.subarray(6).reduce((size, byte) => size * 128 + byte, 0);
  }
}

function mixedDown({ channelData }: Chunk): Float32Array {
  const mono = new Float32Array(channelData[0]?.length ?? 0);
  for (const channel of channelData) for (let i = 0; i < mono.length; i++) mono[i] += channel[i] / channelData.length;
  return mono;
}

/** A recording in one channel at its own rate, a little at a time. It throws at the end of a torn file. */
async function* decoded(path: string): AsyncGenerator<{ wave: Float32Array; rate: number }> {
  const bytes = statSync(path).size;
  const start = afterTags(path);
  const read = (at: number): Buffer => Buffer.from(readRange(path, at, STEP));
  const head = read(start);
  const codec = await detectCodec(head);
  if (!codec)
    throw new Error(
      `it is no WAV, FLAC, MP3, Vorbis or Opus file. If it is sound, convert it: ${FFMPEG_CONVERSION_COMMAND}`,
    );
  const { header, from = start, to = bytes } = codec.locate?.(path, start, bytes) ?? {};
  if (to > bytes) throw new Error('it is cut short');
  const decoder = await codec.open();
  let frames = 0;
  try {
    if (header) await decoder.decode(header);
    for (let at = from; at < to + STEP; at += STEP) {
      // Not a Buffer, whose `slice` makes no copy. The WAV decoder aligns its floats with that.
      const chunk = await (at < to ? decoder.decode(readRange(path, at, Math.min(STEP, to - at))) : decoder.flush?.());
      if (!chunk?.channelData[0]?.length) continue;
      frames += chunk.channelData[0].length;
      yield { wave: mixedDown(chunk), rate: chunk.sampleRate };
    }
  } finally {
    decoder.free();
  }
  if (codec.isTorn({ head, tail: read(Math.max(0, bytes - STEP)), bytes, frames })) throw new Error('it is cut short');
  if (!frames) throw new Error('it holds no sound');
}

interface Resampler {
  full(wave: Float32Array): Float32Array;
  destroy(): void;
}

async function resamplerFor(from: number, to: number): Promise<Resampler> {
  if (from < RATES.least || from > RATES.most)
    throw new Error(`its rate of ${from} Hz cannot be resampled. Convert it: ${FFMPEG_CONVERSION_COMMAND}`);
  const { create, ConverterType } = (await import('@alexanderolsen/libsamplerate-js')).default;
  return create(1, from, to, { converterType: ConverterType.SRC_SINC_MEDIUM_QUALITY });
}

/** The resampler holds back the end of its input until more follows. */
const FLUSH = 4096;

/** A recording in one channel at this rate, a little at a time. */
export async function* decodeWaveform(path: string, rate: number): AsyncGenerator<Float32Array> {
  let resampler: Resampler | undefined;
  let owed = 0;
  try {
    for await (const { wave, rate: own } of decoded(path)) {
      if (!allFinite(wave)) throw new Error('it holds values that are no numbers');
      if (own !== rate) resampler ??= await resamplerFor(own, rate);
      const converted = resampler?.full(wave) ?? wave;
      owed += (wave.length * rate) / own - converted.length;
      yield converted;
    }
    if (resampler) yield resampler.full(new Float32Array(FLUSH)).subarray(0, Math.max(0, Math.round(owed)));
  } finally {
    resampler?.destroy();
  }
}

/** Of this length, but for the last. */
export async function* splitIntoWindows(
  wave: AsyncIterable<Float32Array>,
  length: number,
): AsyncGenerator<Float32Array> {
  let window = new Float32Array(length);
  let filled = 0;
  for await (const chunk of wave) {
    for (let at = 0; at < chunk.length; ) {
      const part = chunk.subarray(at, at + length - filled);
      window.set(part, filled);
      at += part.length;
      filled += part.length;
      if (filled < length) continue;
      yield window;
      [window, filled] = [new Float32Array(length), 0];
    }
  }
  if (filled) yield window.subarray(0, filled);
}
