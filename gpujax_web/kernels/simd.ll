; The loop around a compiled program: refill free lanes, take a round of steps, review, report.
; Names after a dollar sign are filled in by simd.py. Slots 0, 1 and 2 of %memory hold the flags
; "fresh", "report" and "done". %cells holds each lane's cell, or -1. Threads share %cursor.
; Returns the number of rows written to %rows. %tally receives the rounds taken, the cells
; finished and the lanes still busy.

define void @copy(double* %to, i64 %to.stride, double* %from, i64 %from.stride, i64 %n) nounwind {
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %a = mul i64 %i, %from.stride
  %b = mul i64 %i, %to.stride
  %source = getelementptr double, double* %from, i64 %a
  %target = getelementptr double, double* %to, i64 %b
  %value = load double, double* %source
  store double %value, double* %target
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %n
  br i1 %more, label %loop, label %exit
exit:
  ret void
}

define void @count(i64* %tally, i64 %which, i64 %amount) nounwind {
  %place = getelementptr i64, i64* %tally, i64 %which
  %old = load i64, i64* %place
  %new = add i64 %old, %amount
  store i64 %new, i64* %place
  ret void
}

; Gives each free lane the next cell in the queue. Returns the number of busy lanes.
define i64 @take(double* %memory, i64* %cells, double* %inputs, i64 %n, i64* %cursor) nounwind {
entry:
  br label %loop
loop:
  %lane = phi i64 [0, %entry], [%next, %end]
  %busy = phi i64 [0, %entry], [%busy.next, %end]
  %any = phi i1 [false, %entry], [%any.next, %end]
  %fresh = getelementptr double, double* %memory, i64 %lane
  store double 0.0, double* %fresh
  %place = getelementptr i64, i64* %cells, i64 %lane
  %held = load i64, i64* %place
  %free = icmp slt i64 %held, 0
  br i1 %free, label %ask, label %end
ask:
  %cell = atomicrmw add i64* %cursor, i64 1 monotonic
  %exists = icmp slt i64 %cell, %n
  br i1 %exists, label %fill, label %end
fill:
  store i64 %cell, i64* %place
  store double 1.0, double* %fresh
  %offset = mul i64 %cell, $inputs
  %from = getelementptr double, double* %inputs, i64 %offset
  %to = getelementptr double, double* %fresh, i64 $inputs_at
  call void @copy(double* %to, i64 $width, double* %from, i64 1, i64 $inputs)
  br label %end
end:
  %used = phi i64 [1, %loop], [0, %ask], [1, %fill]
  %any.next = phi i1 [%any, %loop], [%any, %ask], [true, %fill]
  %busy.next = add i64 %busy, %used
  %next = add i64 %lane, 1
  %more = icmp slt i64 %next, $width
  br i1 %more, label %loop, label %check
check:
  br i1 %any.next, label %begin, label %exit
begin:
  call void @refill(double* %memory)
  br label %exit
exit:
  ret i64 %busy.next
}

; Appends the rows that lanes report, each led by its cell, and frees finished lanes.
define i64 @collect(double* %memory, i64* %cells, double* %rows, i64 %start, i64* %tally) nounwind {
entry:
  br label %loop
loop:
  %lane = phi i64 [0, %entry], [%next, %end]
  %n = phi i64 [%start, %entry], [%n.next, %end]
  %base = getelementptr double, double* %memory, i64 %lane
  %place = getelementptr i64, i64* %cells, i64 %lane
  %cell = load i64, i64* %place
  %busy = icmp sge i64 %cell, 0
  %report.at = getelementptr double, double* %base, i64 $width
  %report.flag = load double, double* %report.at
  %report = fcmp one double %report.flag, 0.0
  %both = and i1 %busy, %report
  br i1 %both, label %write, label %end
write:
  %offset = mul i64 %n, $stride
  %row = getelementptr double, double* %rows, i64 %offset
  %number = sitofp i64 %cell to double
  store double %number, double* %row
  %to = getelementptr double, double* %row, i64 1
  %from = getelementptr double, double* %base, i64 $row_at
  call void @copy(double* %to, i64 1, double* %from, i64 $width, i64 $row)
  %written = add i64 %n, 1
  %done.at = getelementptr double, double* %report.at, i64 $width
  %done.flag = load double, double* %done.at
  %done = fcmp one double %done.flag, 0.0
  br i1 %done, label %retire, label %end
retire:
  store i64 -1, i64* %place
  call void @count(i64* %tally, i64 1, i64 1)
  br label %end
end:
  %n.next = phi i64 [%n, %loop], [%written, %write], [%written, %retire]
  %next = add i64 %lane, 1
  %more = icmp slt i64 %next, $width
  br i1 %more, label %loop, label %exit
exit:
  ret i64 %n.next
}

define i64 @launch(double* %memory, i64* %cells, double* %inputs, i64 %n, i64* %cursor,
                   double* %rows, i64 %room, i64 %rounds, i64* %tally) nounwind {
entry:
  $enter
  br label %round
round:
  %taken = phi i64 [0, %entry], [%taken.next, %finish]
  %written = phi i64 [0, %entry], [%written.next, %finish]
  %busy = call i64 @take(double* %memory, i64* %cells, double* %inputs, i64 %n, i64* %cursor)
  %working = icmp sgt i64 %busy, 0
  %time = icmp slt i64 %taken, %rounds
  %needed = add i64 %written, $width
  %space = icmp sle i64 %needed, %room
  %allowed = and i1 %time, %space
  %go = and i1 %working, %allowed
  br i1 %go, label %steps, label %exit
steps:
  %step = phi i64 [0, %round], [%step.next, %steps]
  call void @step(double* %memory)
  %step.next = add i64 %step, 1
  %more = icmp slt i64 %step.next, $steps
  br i1 %more, label %steps, label %finish
finish:
  call void @review(double* %memory)
  %written.next = call i64 @collect(double* %memory, i64* %cells, double* %rows, i64 %written,
                                    i64* %tally)
  %taken.next = add i64 %taken, 1
  br label %round
exit:
  call void @count(i64* %tally, i64 0, i64 %taken)
  call void @count(i64* %tally, i64 2, i64 %busy)
  $leave
  ret i64 %written
}

; Takes cells from the queue for a card. Returns the first of them.
define i64 @claim(i64* %cursor, i64 %count) nounwind {
  %first = atomicrmw add i64* %cursor, i64 %count monotonic
  ret i64 %first
}
