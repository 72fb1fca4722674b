/** Decodes an audio file to a mono waveform at a given sample rate. It works in chunks, so files may be long. */

import { statSync } from 'node:fs';
import { readRange } from '../../common/files.js';
import { allFinite } from '../../common/math.js';
import { type AudioChunk, detectCodec } from './codecs.js';

/** The number of bytes that are read at a time. No Ogg page is longer, so the last block holds the last page. */
const READ_BLOCK_BYTES = 2 ** 16;
const ID3_HEADER_BYTES = 10;
/** The source rates that can be resampled, in Hz. They cover real audio, and the resampler limits its ratio. */
const SOURCE_RATE_HZ = { min: 1000, max: 192000 };

/** The command that messages suggest for converting an unsupported file. */
export const FFMPEG_CONVERSION_COMMAND = 'ffmpeg -i IN -ac 1 -ar 16000 OUT.wav';

/** Returns the offset of the audio, after any leading ID3v2 tags. Tags can be large, as they may hold cover art. */
function skipId3Tags(path: string): number {
  let offset = 0;
  for (;;) {
    const header = Buffer.from(readRange(path, offset, ID3_HEADER_BYTES));
    if (!header.toString('latin1').startsWith('ID3')) return offset;
    // Byte 5 holds the flags. Bytes 6 to 9 hold the size of the tag's body, with seven bits in each.
    const hasFooter = header[5] & 0x10;
    const bodyBytes = header.subarray(6).reduce((size, byte) => size * 128 + byte, 0);
    offset += ID3_HEADER_BYTES + bodyBytes + (hasFooter ? ID3_HEADER_BYTES : 0);
  }
}

/** Averages the channels of a chunk. */
function mixToMono({ channelData }: AudioChunk): Float32Array {
  const mono = new Float32Array(channelData[0]?.length ?? 0);
  for (const channel of channelData) for (let i = 0; i < mono.length; i++) mono[i] += channel[i] / channelData.length;
  return mono;
}

/** Yields a file's audio as mono chunks at its native sample rate. Throws if the file is truncated. */
async function* decodeMonoChunks(path: string): AsyncGenerator<{ waveform: Float32Array; rate: number }> {
  const fileBytes = statSync(path).size;
  const start = skipId3Tags(path);
  const readBlock = (offset: number): Buffer => Buffer.from(readRange(path, offset, READ_BLOCK_BYTES));
  const firstBlock = readBlock(start);
  const codec = await detectCodec(firstBlock);
  if (!codec)
    throw new Error(
      `it is not a WAV, FLAC, MP3, Vorbis or Opus file. If it is audio, convert it: ${FFMPEG_CONVERSION_COMMAND}`,
    );
  // A codec may narrow down the byte range that holds the audio, and give a header that its decoder must read first.
  const { header, from = start, to = fileBytes } = codec.locate?.(path, start, fileBytes) ?? {};
  if (to > fileBytes) throw new Error('it is cut short');
  const decoder = await codec.open();
  // A frame is one sample of every channel.
  let decodedFrames = 0;
  try {
    if (header) await decoder.decode(header);
    // One extra iteration after the last block flushes the decoder.
    for (let offset = from; offset < to + READ_BLOCK_BYTES; offset += READ_BLOCK_BYTES) {
      // The bytes must not be a Buffer: the WAV decoder aligns floats by calling `slice`, which copies nothing on a
      // Buffer.
      const chunk = await (offset < to
        ? decoder.decode(readRange(path, offset, Math.min(READ_BLOCK_BYTES, to - offset)))
        : decoder.flush?.());
      if (!chunk?.channelData[0]?.length) continue;
      decodedFrames += chunk.channelData[0].length;
      yield { waveform: mixToMono(chunk), rate: chunk.sampleRate };
    }
  } finally {
    decoder.free();
  }
  if (
    codec.isTruncated({
      head: firstBlock,
      tail: readBlock(Math.max(0, fileBytes - READ_BLOCK_BYTES)),
      fileBytes,
      decodedFrames,
    })
  )
    throw new Error('it is cut short');
  if (!decodedFrames) throw new Error('it holds no audio');
}

/** The part of libsamplerate's converter that is used here. */
interface Resampler {
  /** Resamples the next chunk of a stream. */
  full(waveform: Float32Array): Float32Array;
  destroy(): void;
}

async function createResampler(sourceRate: number, targetRate: number): Promise<Resampler> {
  if (sourceRate < SOURCE_RATE_HZ.min || sourceRate > SOURCE_RATE_HZ.max)
    throw new Error(`its rate of ${sourceRate} Hz cannot be resampled. Convert it: ${FFMPEG_CONVERSION_COMMAND}`);
  const { create, ConverterType } = (await import('@alexanderolsen/libsamplerate-js')).default;
  return create(1, sourceRate, targetRate, { converterType: ConverterType.SRC_SINC_MEDIUM_QUALITY });
}

/**
 * The number of zeros that are fed to the resampler after the audio. Its filter delays its output, so the last samples
 * come out only once more input follows.
 */
const RESAMPLER_FLUSH_SAMPLES = 4096;

/** Yields a file's audio as mono chunks at `targetRate` Hz. Throws if the file is damaged. */
export async function* decodeWaveform(path: string, targetRate: number): AsyncGenerator<Float32Array> {
  let resampler: Resampler | undefined;
  // The output samples that are due for the input so far, but are still inside the resampler's filter.
  let heldBackSamples = 0;
  try {
    for await (const { waveform, rate: sourceRate } of decodeMonoChunks(path)) {
      if (!allFinite(waveform)) throw new Error('it holds NaN or infinity');
      if (sourceRate !== targetRate) resampler ??= await createResampler(sourceRate, targetRate);
      const converted = resampler?.full(waveform) ?? waveform;
      heldBackSamples += (waveform.length * targetRate) / sourceRate - converted.length;
      yield converted;
    }
    if (resampler)
      yield resampler
        .full(new Float32Array(RESAMPLER_FLUSH_SAMPLES))
        .subarray(0, Math.max(0, Math.round(heldBackSamples)));
  } finally {
    resampler?.destroy();
  }
}

/** Regroups chunks into consecutive windows of `length` samples. The last window may be shorter. */
export async function* splitIntoWindows(
  chunks: AsyncIterable<Float32Array>,
  length: number,
): AsyncGenerator<Float32Array> {
  let window = new Float32Array(length);
  let filled = 0;
  for await (const chunk of chunks) {
    for (let offset = 0; offset < chunk.length; ) {
      const part = chunk.subarray(offset, offset + length - filled);
      window.set(part, filled);
      offset += part.length;
      filled += part.length;
      if (filled < length) continue;
      yield window;
      window = new Float32Array(length);
      filled = 0;
    }
  }
  if (filled) yield window.subarray(0, filled);
}
