// Streams and events.
#include "streams.h"

#include <deque>

namespace simulated {

struct Stream {
    std::deque<std::function<void()>> pending;
    u64 queued = 0;
    u64 done = 0;
};

// A place in a stream.
struct Event {
    Stream* stream;
    u64 place;
};

static Stream* const default_stream = new Stream;
static auto& streams = *new std::vector<Stream*>{default_stream};

static Stream* stream_of(cudaStream_t handle) {
    bool is_default = !handle || handle == cudaStreamLegacy || handle == cudaStreamPerThread;
    return is_default ? default_stream : (Stream*)handle;
}

static Event end_of(Stream* stream) {
    return {stream, stream->queued};
}

static bool has_happened(Event event) {
    return event.stream->done >= event.place;
}

static void run_until(Event event) {
    Stream* stream = event.stream;
    while (!has_happened(event)) {
        auto work = std::move(stream->pending.front());
        stream->pending.pop_front();
        if (work && !state.fault)
            work();
        stream->done++;
    }
}

static void wait_for(Event event) {
    state.counters["waits"] += !has_happened(event);
    run_until(event);
}

void enqueue(cudaStream_t handle, std::function<void()> work) {
    Stream* stream = stream_of(handle);
    // Idle work keeps its place in the stream, so that waits for it are counted.
    stream->pending.push_back(state.is_idle ? nullptr : std::move(work));
    stream->queued++;
    if (state.settings.is_eager)
        run_until(end_of(stream));
}

void wait_for_stream(cudaStream_t handle) {
    wait_for(end_of(stream_of(handle)));
}

void wait_for_device() {
    for (Stream* stream : streams)
        wait_for(end_of(stream));
}

void drain_streams() {
    for (Stream* stream : streams)
        run_until(end_of(stream));
}

}  // namespace simulated

using namespace simulated;

extern "C" {

cudaError_t cudaDeviceSynchronize() {
    ENTER;
    wait_for_device();
    return state.fault;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* handle, unsigned flags) {
    ENTER;
    // A blocking stream is ordered with the default one, so one queue serves both.
    Stream* stream = default_stream;
    if (flags & cudaStreamNonBlocking)
        stream = streams.emplace_back(new Stream);
    *handle = (cudaStream_t)stream;
    return cudaSuccess;
}

cudaError_t cudaStreamCreateWithPriority(cudaStream_t* handle, unsigned flags, int) {
    return cudaStreamCreateWithFlags(handle, flags);
}

cudaError_t cudaStreamCreate(cudaStream_t* handle) {
    return cudaStreamCreateWithFlags(handle, cudaStreamDefault);
}

// The stream lives on, since it may have work queued and events that point at it.
cudaError_t cudaStreamDestroy(cudaStream_t) {
    return state.fault;
}

cudaError_t cudaStreamIsCapturing(cudaStream_t, cudaStreamCaptureStatus* status) {
    *status = cudaStreamCaptureStatusNone;
    return state.fault;
}

cudaError_t cudaStreamSynchronize(cudaStream_t handle) {
    ENTER;
    wait_for_stream(handle);
    return state.fault;
}

cudaError_t cudaStreamWaitEvent(cudaStream_t handle, cudaEvent_t event, unsigned) {
    ENTER;
    Event as_recorded = *(Event*)event;
    enqueue(handle, [as_recorded] { run_until(as_recorded); });
    return state.fault;
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
    ENTER;
    *event = (cudaEvent_t) new Event{default_stream, 0};
    return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
    delete (Event*)event;
    return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t handle) {
    ENTER;
    *(Event*)event = end_of(stream_of(handle));
    return cudaSuccess;
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
    ENTER;
    return has_happened(*(Event*)event) ? cudaSuccess : cudaErrorNotReady;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
    ENTER;
    wait_for(*(Event*)event);
    return state.fault;
}

}  // extern "C"
